"""The coordination methods. They know the sub-systems only through `pyomo_share.messages`."""
