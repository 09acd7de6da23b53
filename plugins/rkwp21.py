"""Platen's explicit scheme of weak order 2, for Ito equations."""

from typing import Any

import pyxspde as xs


def rkwp21(a: Any, w: Any, p: Any) -> Any:
    """Step da = A dt + Σⱼ Bⱼ dWⱼ (Kloeden and Platen 1992, section 15.1). Return

        a + (h/2) (A + A(a + h A + Σⱼ Bⱼ dWⱼ, t + h)) + Σⱼ Bⱼ dWⱼ
          + (1/4) Σⱼᵣ (B⁺ + B⁻ - 2 Bⱼ) dWⱼ + (B⁺ - B⁻) (dWⱼ dWᵣ + Vᵣⱼ) / √h,

    where B± is Bⱼ(a + h A ± √h Bⱼ, t + h) for r = j, and otherwise Bⱼ(a ± √h Bᵣ, t). Vⱼⱼ = -h, and
    Vᵣⱼ = -Vⱼᵣ = h ξᵣ ξⱼ stands in for the Lévy area, with ξ₀ = 1 and unit normals for the rest.

    With m noises, a step takes 2 drifts and 4m + 1 diffusions, or 3 if m = 1.
    """
    h, root = p.dtr, p.dtr**0.5
    end = p.at(p.t + h)
    drift, columns, dW = p.drift(a, p), p.diffusion(a, p), p.increments(w)
    drifted = a + h * drift
    noise = sum(column * step for column, step in zip(columns, dW, strict=True))
    result = a + h / 2 * (drift + p.drift(drifted + noise, end)) + noise

    xi = [1.0, *p.extra]
    for r, column in enumerate(columns):
        shifts = root * column, -root * column
        later = [p.diffusion(drifted + shift, end) for shift in shifts]
        now = [p.diffusion(a + shift, p) for shift in shifts if len(columns) > 1]
        for j in range(len(columns)):
            plus, minus = (side[j] for side in (later if j == r else now))
            area = -h if j == r else (h if r < j else -h) * (xi[r] * xi[j])
            result = result + (plus + minus - 2 * columns[j]) * (dW[j] / 4)
            result = result + (plus - minus) * ((dW[j] * dW[r] + area) * (0.25 / root))
    return result


@xs.hookimpl
def pyxspde_methods() -> list[xs.Method]:
    return [
        xs.Method(
            name="RKWP21",
            aliases=("KPW2",),
            step=rkwp21,
            calculus="ito",
            order=2,
            weak_order=2,
            splits_noise=True,
            extra_normals=lambda noises: noises - 1,
        )
    ]
