"""How many more units will fail, with prediction bounds."""
