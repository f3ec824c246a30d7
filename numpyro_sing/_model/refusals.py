"""Models that SING would misread, refused or queried by name."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax import Degrees, Equation, contents, is_users
from .replay import Site
from .structure import Minibatch, Path
from .terms import Reading


def find_minibatch(sites: dict[str, Site]) -> Minibatch | None:
    plates = [site for site in sites.values() if site.get("role") == "plate"]
    batch = Minibatch(plates[0]["name"], *plates[0]["sizes"]) if plates else None
    for name, site in sites.items():
        if site["type"] != "sample" or "role" not in site:
            continue
        inside = batch is not None and any(f.name == batch.plate for f in site["cond_indep_stack"])
        if site["role"] == "inducing" and (site["scale"] is not None or site["masked"]):
            raise ValueError(
                f"Site '{name}' cannot be scaled or masked. Call gp_drift outside those handlers."
            )
        if site["role"] != "path":
            if inside or (batch and site["role"] == "inducing"):
                raise ValueError(
                    f"Site '{name}' cannot be inferred from minibatches. Remove subsample_size"
                    + (", or sample it outside that plate and index it." if inside else ".")
                )
        elif batch is None:
            if site["scale"] is not None:
                raise _scaled(name)
        elif len(plates) > 1 or not inside or site["batch_shape"] != (batch.size,):
            raise ValueError(
                f"Site '{name}': minibatches need exactly one subsampled plate, which is the only "
                "batch dimension of every latent_sde. Remove subsample_size from other plates."
            )
        elif not isinstance(site["scale"], float) or site["scale"] != batch.total / batch.size:
            raise _scaled(name)
    return batch


def _scaled(name: str) -> ValueError:
    return ValueError(f"Site '{name}' cannot be scaled. Move it out of handlers.scale.")


def readers(uses: dict[str, PyTree], but: str | None = None) -> list[str]:
    """The terms and paths whose degree in some input is not zero."""
    parts = ("term", "drift", "noise", "grid")
    return [
        name
        for part in parts
        for name, degree in uses[part].items()
        if name != but and any(jax.tree.leaves(degree))
    ]


def refuse_hidden_draws(degree: Degrees) -> None:
    for name in readers(degree(("key", ""))):
        raise ValueError(
            f"Site '{name}' depends on a random draw that is not a site that SING can see, and "
            "would be frozen at one value. Look for a latent site under handlers.block, or "
            "numpyro.prng_key; make the draw an ordinary site, or an argument of the model."
        )


def _sites_through(degree: Degrees, test: Callable[[Equation], bool]) -> list[str]:
    found = degree.through(test)
    return readers(found) + [n for n, own in found["value"].items() if any(jax.tree.leaves(own))]


def refuse_callbacks(degree: Degrees) -> None:
    """Those with side effects. A pure one promises the same answer whenever it is called."""

    def calls_back(eqn: Equation) -> bool:
        callback = eqn.params.get("callback")
        codes = filter(inspect.iscode, contents(getattr(callback, "callback_func", callback)))
        impure = bool(eqn.outvars and eqn.effects)
        return impure and any(is_users(code.co_filename) for code in codes)

    for name in _sites_through(degree, calls_back):
        raise ValueError(
            f"Site '{name}' depends on an io_callback, whose answers a fit can neither repeat nor "
            "keep. Write that function in JAX, or pass its values to the model as an argument."
        )


def redrawn_sites(degree: Degrees) -> tuple[str, ...]:
    """Those that read 64-bit numbers from a fixed key. In float32 it gives unrelated ones."""
    names = _sites_through(
        degree, lambda eqn: eqn.primitive.name == "random_bits" and eqn.params["bit_width"] == 64
    )
    drawn = degree(("key", ""))["value"]
    return tuple(dict.fromkeys(n for n in names if not any(jax.tree.leaves(drawn.get(n)))))


def refuse_indirect_gps(first: Reading, paths: Sequence[Path], degree: Degrees) -> None:
    for name in (name for name, site in first.sites.items() if site.get("role") == "inducing"):
        uses = degree(("site", name))
        direct = {path.name for path in paths if path.gp == name}
        indirect = [d for n, d in uses["drift"].items() if n not in direct]
        indirect += [uses["drift"][path] > 1 for path in direct]
        if not direct or any([*indirect, *uses["term"].values(), *uses["noise"].values()]):
            raise ValueError(
                f"Site '{name}': a gp_drift must be the drift itself, or be called once in it and "
                "enter linearly, as in physics(x) + f(x, t), on a path that no other path drives."
            )


def trials_or_states(first: Reading, data: list[Array], degree: Degrees) -> Iterator[str]:
    """With as many trials as states, shapes cannot tell which a vector of parameters is for."""
    per_trial = "pass it as inputs=value[:, None, None] to a callable (x, t, value)"
    for name, sde in first.sdes.items():
        dim = sde.event_shape[1]
        if dim == 1 or sde.batch_shape[-1:] != (dim,) or sde.steps.inputs is not None:
            continue
        if name not in first.sites:  # joined sites were each looked at before
            continue
        plates = {frame.name for frame in first.sites[name]["cond_indep_stack"] if frame.dim == -1}
        for other, site in first.sites.items():
            if site.get("role") != "hyper" or jnp.shape(jax.tree.leaves(site["value"])[0])[:1] != (
                dim,
            ):
                continue
            if site["type"] == "sample" and plates & {f.name for f in site["cond_indep_stack"]}:
                uses = degree(("site", other))
                if (uses["noise"][name] and sde.noise_shape) or uses["field"][name]:
                    raise ValueError(
                        f"Site '{name}': '{other}' has a value for each of the {dim} trials, but "
                        f"would be read as one for each of the {dim} states. To vary it by trial, "
                        f"{per_trial}."
                    )
        whole = [*data, *(site.get("value") for site in first.sites.values())]
        if sde.noise_shape == (dim,) and not callable(sde.diffusion):
            if plates or any(sde.diffusion is array for array in whole):
                yield (
                    f"Site '{name}': there are {dim} trials and {dim} states, and the diffusion is "
                    f"read as one scale for each state. If that is meant, pass jnp.diag(scales). "
                    f"For one scale a trial, {per_trial}."
                )
