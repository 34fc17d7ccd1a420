from skdelta.preprocessing.launch import from_launch
from tests.helpers import rows_of


def test_zeros_are_dropped_only_before_steady_sales():
    panel = from_launch(rows_of([0] * 8 + [3, 4, 5, 4] * 3, [0] * 8 + [3, 0, 0, 4] * 3))
    assert panel.starts.tolist() == [8, 0]
