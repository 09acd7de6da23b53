"""The tables and figures of Teh, Thenabadu and Drummond's paper, recomputed by simulation."""
