"""The maps L from a vector Z to a change of the model, their adjoints, and the norms."""
