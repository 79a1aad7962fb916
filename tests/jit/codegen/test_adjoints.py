"""The operations of users' networks, and the backward pass of autograd through them."""

import pytest
import torch
from torch.nn import functional

from tests.cases import assert_close
from tests.jit.codegen.formula import compiled_results
from unfolded_isac.common.operations import solve_positive
from unfolded_isac.jit.codegen import CannotCompile

ACTIVATIONS = "relu leaky_relu elu gelu silu softplus sigmoid tanh hardtanh mish"
REAL = {
    **{name: getattr(functional, name) for name in ACTIVATIONS.split()},
    "softmax": lambda x: x.softmax(-1) + x.log_softmax(1) + x.logsumexp(0),
    "linear": lambda x: functional.linear(x, x[0], x[1, :, 0]),
    "layer_norm": lambda x: functional.layer_norm(x, (4,), x[0, 0], x[1, 1]),
    "normalize": lambda x: functional.normalize(x, dim=-1) + x.norm(1, 1, True),
    "statistics": lambda x: x.std(1, keepdim=True) + x.var((0, 2), keepdim=True, correction=0),
    "extremes": lambda x: x.max(1).values + x.min(2).values + x.amax(1) + x.max() + x.sign()[:, 0],
    "limits": lambda x: x.clamp(-0.5, 1) + x.maximum(x.mT) + x.clamp_min(x[0]) + x.abs().log10(),
    "pieces": lambda x: x.chunk(2, -1)[1] * x.split([2, 2], -1)[0] * x.unbind(1)[2][..., None],
    "places": lambda x: (
        x.gather(1, x.argmax(1, True)) + x.roll(1, 2) + x.diagonal(0, 1, 2)[:, None]
    ),
    "vectors": lambda x: x @ x[0, 0] + x[1, 1] @ x + torch.einsum("...a,a->...", x, x[2, 2]),
    "mixing": lambda x: torch.lerp(x, x.mT, x.sigmoid()).masked_fill(x > 1, 0.0).cumsum(1),
    "in place": lambda x: (2 * x).add_(x.square()).relu_(),
    "detached": lambda x: x * x.detach().exp(),
}
COMPLEX = {
    "parts": lambda x: torch.view_as_complex(torch.view_as_real(x) ** 2) * x.real + x.conj().imag,
    "polar": lambda x: (
        torch.polar(x.abs().sqrt(), x.angle()) + x.sgn() / x.norm(dim=1, keepdim=True)
    ),
    "products": lambda x: x @ x[0].mH + torch.einsum("abc,dc->abd", x, x[1]),
    "positive": lambda x: solve_positive(x @ x.mH + torch.eye(4), x),
    "solve": lambda x: torch.linalg.solve(x, x[0]) + torch.linalg.inv(x),
    "solve a vector": lambda x: torch.linalg.solve(x, x[:, 0]),
}


@pytest.mark.parametrize("name", [*REAL, *COMPLEX])
def test_the_value_and_the_gradient_are_those_of_pytorch(name):
    kind, formula = torch.double if name in REAL else torch.cdouble, (REAL | COMPLEX)[name]
    values = torch.randn(3, 4, 4, dtype=kind, generator=torch.Generator().manual_seed(0))

    def both(follow):
        result = formula(x := follow(values))
        return [result, *torch.autograd.grad((result - 0.3).abs().sqrt().sum(), x)]

    found = compiled_results(both, 3, torch.double, differentiates=True)
    for own, expected in zip(found, both(lambda x: x.clone().requires_grad_()), strict=True):
        assert_close(own, expected.detach(), 1e-10)


def test_a_refusal_names_the_operation_that_was_written():
    with pytest.raises(CannotCompile, match="uses mvlgamma"):
        compiled_results(lambda follow: [follow(torch.ones(3)).mvlgamma(2)], 3, torch.float)
