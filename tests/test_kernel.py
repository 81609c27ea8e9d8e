"""The sums over Gaussians in C, in Triton and in torch's tiles, against a plain float64 loop."""

import math
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad

import torchmis as tm
from tests.support import ROOT, python
from torchmis.ops.fused import fused_log_sum
from torchmis.ops.native import cuda, library
from torchmis.proposals.components import Terms
from torchmis.proposals.gaussian import GaussianComponents

LOADED, LOAD_AFRESH = library.load(), library.load.__wrapped__
WIDTHS = [] if isinstance(LOADED, str) else [w for w in (16, 32, 64) if w <= LOADED.vector_bytes]
TOLERANCE = {torch.float32: 3e-4, torch.float64: 1e-9}
needs_kernel = pytest.mark.skipif(not WIDTHS, reason=tm.cpu_kernel())
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)

cases = st.fixed_dictionaries(
    {
        "replicates": st.integers(1, 3),
        "points": st.sampled_from([1, 7, 31, 32, 33, 65, 257, 300]),
        "size": st.sampled_from([1, 2, 9, 33, 257]),
        "dim": st.sampled_from([1, 2, 3, 17]),
        "scales": st.sampled_from(["one", "shared", "own", "full"]),
        "apart": st.sampled_from([0, 30, 1e4]),
        "unit": st.sampled_from([1, 1, 2.0**-70, 2.0**50]),
        "power": st.sampled_from([None, 0.3]),
        "dtype": st.sampled_from(list(TOLERANCE)),
        "seed": st.integers(0, 2**31),
    }
)


@pytest.fixture(params=["tiles", "triton", *WIDTHS], scope="module")
def path(request):
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "triton":
            chosen = interpreted_triton(patch)
        else:
            chosen = (
                "asked" if request.param == "tiles" else LOADED._replace(vector_bytes=request.param)
            )
        patch.setattr(library, "load", lambda: chosen)
        with np.errstate(all="ignore"):
            yield request.param


@pytest.fixture
def fused(path):
    if path == "tiles":
        pytest.skip("this is of the fused kernels alone")


def interpreted_triton(patch):
    """Triton's own interpreter runs the GPU's kernel on NumPy. Wide tiles take it less time."""
    pytest.importorskip("triton")
    if torch.cuda.is_available():
        pytest.skip("with a GPU the kernel is compiled, and `torchmis check` tries it")
    patch.setattr("torchmis.ops.native.triton_sums._TERMS", 32)
    kernel = cuda.load.__wrapped__(torch.device("cpu"), torch.float32)
    assert not isinstance(kernel, str), kernel
    return kernel


def build(replicates, points, size, dim, scales, apart, unit, power, dtype, seed):
    """Two clusters, some absent terms, and some points far from every component."""
    torch.manual_seed(seed)
    means = torch.randn(size, dim) + apart * (torch.arange(size)[:, None] % 2)
    scale = {
        "one": torch.full((dim,), 0.7),
        "shared": torch.rand(dim) + 0.5,
        "own": torch.rand(size, dim) + 0.5,
        "full": torch.eye(dim) + torch.randn(dim, dim).tril(-1) / dim,
    }[scales]
    labels = torch.randint(size, (replicates, size))
    x = means[labels[:, torch.randint(size, (points,))]]
    x = x + torch.randn_like(x) * torch.where(torch.rand(replicates, points, 1) < 0.05, 40, 1)
    log_count = 3 * torch.randn(replicates, size).double()
    log_count[:, 1:][torch.rand(replicates, size - 1) < 0.3] = -math.inf
    x, means, scale = ((part * unit).to(dtype) for part in (x, means, scale))
    return [x, means, scale, log_count], labels, scales == "full", power


def fast(x, means, scale, log_count, labels, full, power):
    terms = Terms(labels, log_count, torch.zeros_like(log_count))
    return GaussianComponents(means, scale, full).density_sum(terms)(x, power, None)


def plain(x, means, scale, log_count, labels, full, power):
    x, means, scale, rows = x.double(), means.double(), scale.double(), []
    for points, own_labels, own_counts in zip(x, labels, log_count, strict=True):
        terms = []
        for label, count in zip(own_labels, own_counts, strict=True):
            factor = scale if full else (scale[label] if scale.ndim == 2 else scale).diag()
            z = torch.linalg.solve_triangular(factor, (points - means[label]).T, upper=False)
            log_q = -(z.square() + math.log(2 * math.pi)).sum(0) / 2 - factor.diag().log().sum()
            terms.append(count + (power or 1) * log_q)
        rows.append(torch.stack(terms).logsumexp(0))
    return torch.stack(rows)


@quick
@given(cases)
def test_values(path, case):
    tensors, *rest = build(**case)
    tolerance = TOLERANCE[case["dtype"]]
    found, expected = fast(*tensors, *rest), plain(*tensors, *rest)
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=tolerance / 100)


@settings(quick, max_examples=15)
@given(cases)
def test_gradients(path, case):
    tensors, *rest = build(**case | {"unit": 1, "apart": min(case["apart"], 30)})
    upstream = torch.randn(tensors[0].shape[:2], dtype=torch.float64)
    learned = [
        part.requires_grad_() for part in tensors if part.ndim > 1 or case["scales"] != "one"
    ]
    found, expected = (
        torch.autograd.grad(f(*tensors, *rest), learned, upstream) for f in (fast, plain)
    )
    for one, other in zip(found, expected, strict=True):
        one = one.tril() if rest[1] and one.shape == tensors[2].shape else one
        other = other.tril() if rest[1] and other.shape == tensors[2].shape else other
        allowed = 10 * TOLERANCE[case["dtype"]] * (1 + other.abs().max())
        assert (one - other).abs().max() <= allowed


@pytest.mark.parametrize("scales", ["one", "own"])
def test_second_derivatives(path, scales):
    tensors, *rest = build(2, 3, 4, 2, scales, 0, 1, 0.3, torch.float64, 0)
    x, means, scale, log_count = tensors

    def total(x, means, log_count):
        return fast(x + means[0], means, scale, log_count, *rest)

    learned = [part.requires_grad_() for part in (x.clamp(-3, 3), means, log_count.clamp(min=-2))]
    assert torch.autograd.gradgradcheck(total, learned)


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_what_is_not_finite_counts_as_zero(path, dtype):
    tensors, *rest = build(2, 40, 9, 3, "one", 0, 1, None, dtype, 0)
    expected = plain(*tensors, *rest)
    tensors[0][0, :3, 1] = torch.tensor([math.nan, math.inf, -math.inf])
    tensors[3][1] = expected[1] = expected[0, :3] = -math.inf
    torch.testing.assert_close(fast(*tensors, *rest), expected, atol=1e-4, rtol=1e-5)


def test_such_points_leave_the_gradient_finite(fused):
    x, means = torch.randn(1, 5, 2), torch.randn(1, 3, 2, requires_grad=True)
    x[0, :2, 0] = torch.tensor([math.nan, math.inf])
    log_c = torch.tensor([[0, -math.inf, 1]])
    slopes = [
        torch.autograd.grad(fused_log_sum(at, means, log_c, 1.0).sum(), means)
        for at in (x, x[:, 2:])
    ]
    torch.testing.assert_close(*slopes)


def test_empty_and_mismatched_inputs(fused):
    x, means, log_c = torch.randn(2, 5, 3), torch.randn(2, 4, 3), torch.zeros(2, 4)
    assert fused_log_sum(x[:, :0], means, log_c, 1.0).shape == (2, 0)
    assert fused_log_sum(x, means[:, :0], log_c[:, :0], 1.0).isneginf().all()
    with pytest.raises(ValueError, match="do not fit"):
        fused_log_sum(x, means[:1], log_c[:1], 1.0)


@needs_kernel
def test_threads_change_no_bit():
    tensors, *rest = build(3, 300, 257, 3, "own", 30, 1, None, torch.float32, 0)
    before, found = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            found.append(fast(*tensors, *rest))
            assert tm.cpu_kernel().endswith(f"threads: {threads}")
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*found)


def test_the_tiles_can_be_asked_for(monkeypatch):
    monkeypatch.setenv("TORCHMIS_KERNEL", "tiles")
    done = python("-c", "import torchmis; print(torchmis.cpu_kernel())")
    assert done.stdout.startswith("torch tiles, because TORCHMIS_KERNEL")


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_install_built_the_kernel():
    assert WIDTHS or "TORCHMIS_KERNEL" in LOADED, LOADED


def test_a_scale_that_changes_in_place_is_followed(path):
    scale = torch.tensor(1.0)
    parts = torch.distributions.Normal(torch.zeros(3), scale)
    pool = tm.Mixture(torch.distributions.Categorical(torch.ones(3)), parts)
    before = pool.log_prob(torch.zeros(1))
    scale.mul_(2)
    assert (before - pool.log_prob(torch.zeros(1))).item() == pytest.approx(math.log(2), abs=1e-5)


def test_a_forward_tangent_is_kept():
    x, means, log_c = torch.randn(1, 5, 2), torch.randn(1, 3, 2), torch.zeros(1, 3)
    with forward_ad.dual_level():
        total = fused_log_sum(forward_ad.make_dual(x, torch.ones_like(x)), means, log_c, 1.0)
        tangent = forward_ad.unpack_dual(total).tangent
    offsets = x[:, :, None] - means[:, None]
    expected = -((-offsets.square().sum(3) / 2).softmax(2) * offsets.sum(3)).sum(2)
    torch.testing.assert_close(tangent.float(), expected)


@pytest.mark.slow
def test_a_kernel_that_fast_math_spoils_is_not_loaded(tmp_path, monkeypatch):
    source, spoiled = library.LIBRARY.with_name("gaussian_sums.c"), tmp_path / "spoiled.so"
    # Compiled and linked apart, or loading it would switch off denormals in this process.
    subprocess.run(
        ["cc", "-O2", "-ffast-math", "-fPIC", "-c", source, "-o", tmp_path / "k.o"], check=True
    )
    subprocess.run(["cc", "-shared", tmp_path / "k.o", "-o", spoiled, "-lm"], check=True)
    monkeypatch.setattr(library, "LIBRARY", spoiled)
    assert "disagrees with torch" in LOAD_AFRESH()


def test_a_gpu_keeps_the_tiles_if_triton_is_missing_or_wrong(monkeypatch):
    sums, place = pytest.importorskip("torchmis.ops.native.triton_sums"), ("cpu", torch.float32)
    if not torch.cuda.is_available():
        monkeypatch.setattr(sums.TritonKernel, "grad", lambda _, points, *__: 0 * points.x)
        assert "disagrees" in cuda.load.__wrapped__(*place)
    monkeypatch.setitem(sys.modules, sums.__name__, None)
    assert "ModuleNotFoundError" in cuda.load.__wrapped__(*place)


@pytest.mark.slow
@pytest.mark.parametrize("capability", [80, 90])
def test_the_triton_kernel_compiles_for_a_gpu_and_keeps_its_tile_in_registers(
    capability, monkeypatch, tmp_path
):
    pytest.importorskip("triton")
    monkeypatch.setenv("TRITON_INTERPRET", "0")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    done = python("-m", "tests.triton_offline", capability, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("shared memory: 0, stack: 0") == 6, done.stdout
