"""The atoms of the modelling language, by family."""
