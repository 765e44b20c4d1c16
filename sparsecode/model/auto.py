"""What "auto" picks among the general methods, and how a model begins one of them."""

from sparsecode import methods
from sparsecode.core.stepper import Run, Start
from sparsecode.core.stopping import StoppingRule
from sparsecode.functions.protocol import has
from sparsecode.functions.term import View
from sparsecode.methods.form import ForConstraints, Form, General, Method
from sparsecode.model.forms import as_form
from sparsecode.model.model import Model
from sparsecode.operators.matrices import Scaled

# Whoever leaves the choice to "auto" wants an answer, so it runs ten times as long as a method.
_STOPPING = StoppingRule(tol=1e-6, max_iter=100_000)


def _cheapest(form: Form) -> General:
    """The method whose iteration needs no costly inner solve."""
    if form.plain and has(form.f, "gradient") and has(form.g, "prox"):
        return methods.QuasiNewton() if has(form.f, "lipschitz") else methods.ProximalGradient()
    if form.g is None:  # With a quadratic f, the inner solve is linear.
        return methods.AugmentedLagrangian() if has(form.f, "quadratic") else methods.RelaxedPPA()
    blocks = (form.f, form.A), (form.g, form.B)
    direct = all(isinstance(A, Scaled) or has(f, "gradient") for f, A in blocks)
    return methods.ADMM() if direct else methods.LinearisedADMM()


def form_run(form: Form, method: str | Method) -> Run:
    if isinstance(method, General):
        return method._run(form)
    return _cheapest(form)._run(form)._replace(stopping=_STOPPING)


def general_run(model: Model, codes: View, start: Start | None, method: str | Method) -> Run:
    """A method that handles constraints takes any loss by its prox; the others need a gradient."""
    loss, name = model.loss, type(method).__name__
    split = isinstance(method, ForConstraints) and not (loss.squares and loss.smooth)
    if split and not loss.has_prox:
        raise ValueError(f"{name} needs a loss with a prox; use method='auto'")
    if not split and not loss.smooth:
        cause = "a smooth loss with a gradient, and no constraints such as sigma"
        raise ValueError(f"{name} needs {cause}; use ADMM or LinearisedADMM")
    return form_run(as_form(model, codes, start, split), method)
