"""skdelta provides neural forecasters for sktime that train fast on a CPU.

Only the names in ``__all__`` are public.
"""

from skdelta.backtesting import backtest
from skdelta.detector import DiffGPTDetector
from skdelta.forecasters.delta_product import DeltaProductForecaster
from skdelta.forecasters.diff_gpt import DiffGPTForecaster
from skdelta.forecasters.nonstationary import NonstationaryTransformerForecaster
from skdelta.forecasters.time_llm import TimeLLMForecaster
from skdelta.forecasters.tpa_lstm import TPALSTMForecaster
from skdelta.partitions.planning import forecast_partitions
from skdelta.tables import split_table
from skdelta.tokenizer import DiffTokenizer

__version__ = "0.1.0"
__all__ = [
    "DeltaProductForecaster",
    "DiffGPTDetector",
    "DiffGPTForecaster",
    "DiffTokenizer",
    "NonstationaryTransformerForecaster",
    "TPALSTMForecaster",
    "TimeLLMForecaster",
    "backtest",
    "forecast_partitions",
    "split_table",
]
