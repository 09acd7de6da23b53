"""The fields of xSPDE's parameter struct. Any other field is a constant of the script's own.

These lists describe xSPDE, so they do not grow when ``Problem`` gains a parameter.
"""

BY_CELL = (
    *("initial", "transfer", "deriv", "derivA", "derivB", "linear", "define", "firstfb"),
    *("nfilter", "rfilter"),
)
BY_OUTPUT = ("observe", "expect", "output", "compare")
SINGLE = ("boundfun", "project", "method")
PLOT_FUNCTIONS = ("xfunctions", "gfunction")
CALLBACKS = (*BY_CELL, *BY_OUTPUT, *SINGLE, *PLOT_FUNCTIONS)
NOISES = ("noises", "knoises", "unoises")
RANDOMS = ("inrandoms", "krandoms", "urandoms")
COUNTS = ("fields", "auxfields", "fieldsb", *NOISES, *RANDOMS)
VECTORS = ("ranges", "origins", "steps")
CONSTRAINTS = ("qc", "vc", "orderpol")
GRAPHICS = (
    *("xlabels", "klabels", "glabels", "legends", "headers", "limits", "logs", "linestyle"),
    *("linewidth", "font", "minbar", "esample", "diffplot", "chisqplot", "gsqplot", "images"),
    *("imagetype", "transverse", "pdimension", "parametric", *PLOT_FUNCTIONS, "graphs", "scale"),
    *("numberaxis", "savefig", "savegraph"),
)
LABELS = ("name", "olabels", "xlabels", "klabels", "glabels", "legends", "headers")
NO_EFFECT = ("octave", "version", "date", "rng")
PARAMETERS = (
    *("name", "dimensions", "points", *VECTORS, "ensembles", "seed", *COUNTS, *BY_CELL, *SINGLE),
    *("boundaries", "boundval", "setboundcell", "checks", "order", "iterations", "adapt"),
    *(*CONSTRAINTS, "iterfb", "thresholdw", *BY_OUTPUT, "olabels", "averages", "transforms"),
    *("ftransforms", "binranges", "scatters", "axes", "rawdata", "relerr", "tol", "cutoff"),
    *("cutoffs", "mincount", "file", "verbose", *GRAPHICS, *NO_EFFECT),
    # Not xSPDE's, but no constant may have these names.
    *("sampling", "calculus"),
)
INTERNALS = ("grid", "prop", "propfactor", "path", "noisegen", "randomgen", "setbound", "breed")
TOOLBOXES = ("quantum", "jump")
QUANTUM = ("quantum", "jump", "sparse", "nmax", "modes", "H", "gamma", "L", "theta", "jmethod")
# xSPDE fills these in, so a struct that it has returned holds them and they mean nothing as input.
COMPUTED = ("t", "dt", "dtr", "dx", "dk", "dv", "xk", "xc", "kc", "dw", "dkv", "kv", "nspace")
