"""Declare the user's parameters, and choose whatever they leave open.

- ``parameters.py`` declares, documents and checks the parameters that all forecasters share.
- ``layout.py`` chooses the pipeline, the seasonal periods and the shape of a window.
- ``defaults.py`` has the rules of thumb for lengths and for the number of training steps.
- ``family.py`` has ``Family``, through which shared code learns how the five models differ.
- ``token_family.py`` has the family of DiffGPT, which reads tokens.
"""
