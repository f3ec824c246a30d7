"""All that leans on JAX's insides: precision, compiling, loops, traced programs, devices."""

from .bottleneck import Bottleneck, expect_exponential, find_bottleneck
from .compiling import compiled, has_tracers, is_tracing, require
from .contents import contents, is_users
from .degree import Degrees, degrees, output_degrees
from .dependence import Known, Reads, compact, summands, trace_reads, worth_knowing
from .detaching import apart_from_float32, mixes_precisions, trace_to_end
from .devices import as_mesh, by_trial, check_agreement, in_any_process, on_shares, split_trials
from .digests import describe_program, digest, numbers_of
from .inlining import inline_for_last
from .jaxprs import Atom, Equation, apply_equation, body_of, interpret
from .loops import anywhere, hoist, map_chunks, sum_over
from .nan_guard import Guarded, guard
from .options import natively, on_cpu
from .precision import (
    Numbers,
    as_jax,
    caller_in_float64,
    float64,
    in_float64,
    narrow,
    narrow_draws,
    rounding_matters,
    widen,
)
from .random import as_key, generator, mirrored_normals, new_key, scramble, stream, uniform
from .recording import ALTERNATIVE, Held, Recording, Replay, Traced, from_key_bits, key_bits, mark
from .slicing import compute_rows, fixed_values, take_row
from .threads import side_by_side, small_algebra
