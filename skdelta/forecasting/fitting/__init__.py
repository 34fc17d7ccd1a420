"""Build a fitted state from the user's data, and update it with new rows.

- ``fit_and_update.py`` has ``fit`` and ``update``, which call the other files.
- ``preparing.py`` fits the preparation steps and the demand model to the series.
- ``building.py`` builds the network, with the weights that it starts from.
- ``transfer.py`` copies pretrained weights into a network whose hyperparameters have changed.
- ``distillation.py`` trains that changed network to imitate the pretrained one.
- ``trainer.py`` decides how long and how fast to train, and runs the training.
- ``holdout.py`` calibrates the intervals on the hold-out.
- ``refreshing.py`` fits the preparation again once updates have made it out of date.
"""
