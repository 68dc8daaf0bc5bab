"""A stand-in for a licensed Knitro, which keeps the model that it gets and solves it with SciPy.

Every call must fit the signature of the real package's function of that name.
"""

import inspect
from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, minimize


class StandIn:
    def __init__(self, kn, monkeypatch):
        self.kn, self.calls, self.options, self.open = kn, {}, {}, 0
        self.status = kn.KN_RC_OPTIMAL
        self.iterations = 0
        for name, function in inspect.getmembers(kn.wrapper, inspect.isfunction):
            if name.startswith("KN_"):
                monkeypatch.setattr(kn, name, self._checked(name, inspect.signature(function)))

    def _checked(self, name, signature):
        def call(*arguments, **keywords):
            given = signature.bind(*arguments, **keywords).arguments
            for value in given.values():
                if isinstance(value, np.ndarray):  # the package hands C the bare pointer
                    assert value.flags.c_contiguous and value.dtype in (np.int32, np.float64)
                    assert np.isfinite(value).all()
            self.calls[name] = SimpleNamespace(**given)
            return getattr(self, name, lambda **_: None)(**given)

        return call

    def KN_new(self):
        self.open += 1

    def KN_free(self, kc):
        self.open -= 1

    def KN_set_int_param(self, kc, param, value):
        assert type(value) is int
        self.options[param] = value

    def KN_set_double_param(self, kc, param, value):
        assert type(value) is float
        self.options[param] = value

    def KN_solve(self, kc):
        calls = self.calls
        self.v = calls["KN_set_var_primal_init_values"].xInitVals
        bounds = _limits(calls["KN_set_var_lobnds"].xLoBnds, calls["KN_set_var_upbnds"].xUpBnds)
        rows = []
        if A := calls.get("KN_add_con_linear_struct"):
            shape = calls["KN_add_cons"].nC, calls["KN_add_vars"].nV
            matrix = sp.coo_array((A.coefs, (A.indexCons, A.indexVars)), shape).toarray()
            sides = _limits(calls["KN_set_con_lobnds"].cLoBnds, calls["KN_set_con_upbnds"].cUpBnds)
            rows = [LinearConstraint(matrix, *sides)]
        iterates = []
        end = minimize(
            self.value,
            self.v,
            method="SLSQP",
            bounds=Bounds(*bounds),
            constraints=rows,
            callback=lambda v: iterates.append(v.copy()),
            tol=1e-13,
        )
        for v in *iterates, end.x:
            self.v = v
            self.iterations += 1
            if code := calls["KN_set_newpt_callback"].fnPtr(kc, v, None, None):
                return code
        return self.status

    def KN_get_obj_value(self, kc):
        return self.value(self.v)

    def KN_get_solution(self, kc):
        return self.status, self.value(self.v), self.v, None

    def KN_get_number_iters(self, kc):
        return self.iterations

    def value(self, v):
        """The objective, by the rules of knitro.h."""
        total = 0.0
        if term := self.calls.get("KN_add_obj_constant"):
            total += term.constant
        if term := self.calls.get("KN_add_obj_linear_struct"):
            total += term.coefs @ v[term.indexVars]
        if term := self.calls.get("KN_add_obj_quadratic_struct"):
            total += term.coefs @ (v[term.indexVars1] * v[term.indexVars2])
        if term := self.calls.get("KN_add_eval_callback"):
            assert term.evalObj
            total += self._ask(term.funcCallback, self.kn.KN_RC_EVALFC, v).obj
        return total

    def gradient(self, v):
        term = self.calls["KN_set_cb_grad"]
        assert term.objGradIndexVars == self.kn.KN_DENSE
        return self._ask(term.gradCallback, self.kn.KN_RC_EVALGA, v, objGrad=0 * v).objGrad

    def upper_hessian(self, v, sigma):
        term = self.calls["KN_set_cb_hess"]
        positions = term.hessIndexVars1, term.hessIndexVars2
        values = np.zeros(len(positions[0]))
        self._ask(term.hessCallback, self.kn.KN_RC_EVALH, v, sigma, hess=values)
        return sp.coo_array((values, positions), (len(v), len(v))).toarray()

    def _ask(self, callback, kind, v, sigma=None, **buffers):
        request, result = SimpleNamespace(type=kind, x=v, sigma=sigma), SimpleNamespace(**buffers)
        assert callback(None, None, request, result, None) == 0
        return result


def _limits(*bounds):
    return [np.where(abs(bound) > 1e300, np.copysign(np.inf, bound), bound) for bound in bounds]
