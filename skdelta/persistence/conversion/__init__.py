"""Convert the files of earlier releases, once, on loading. No other code knows of older formats.

- ``formats.py`` renames and rearranges the plain dicts of a saved estimator.
- ``weights.py`` does the same for the weights of a network.
- ``refitting.py`` then computes, from the rebuilt records, what an older format did not save.
- ``linear_effects.py`` re-expresses the effects of format 3 in the current model of effects.
"""
