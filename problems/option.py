"""The price of a European call option, for each time to expiry.

    dS = r S dt + σ S dW  (Ito)

The price exp(-r t) ⟨max(S - K, 0)⟩ is given by the Black-Scholes formula
S₀ Φ(d) - K exp(-r t) Φ(d - σ√t), with d = (ln(S₀/K) + (r + σ²/2) t) / σ√t.
"""

import numpy as np

import pyxspde as xs


def black_scholes(p):
    from scipy.special import ndtr

    spread = np.maximum(p.volatility * np.sqrt(p.t), 1e-100)
    d = (np.log(p.spot / p.strike) + p.rate * p.t) / spread + spread / 2
    return p.spot * ndtr(d) - p.strike * np.exp(-p.rate * p.t) * ndtr(d - spread)


problem = xs.Problem(
    name="Call option",
    ranges=2,
    points=41,
    ensembles=[2000, 1, 50],
    method="RKWP21",
    calculus="ito",
    params={"spot": 100.0, "strike": 105.0, "rate": 0.05, "volatility": 0.3},
    initial=lambda v, p: p.spot,
    deriv=lambda s, w, p: (p.rate + p.volatility * w) * s,
    observe=lambda s, p: np.exp(-p.rate * p.t) * np.maximum(s - p.strike, 0),
    compare=black_scholes,
    olabels="Price",
)
