"""A script's sparse matrices give the numbers of full ones, and stay sparse in operator algebra."""

import numpy as np
import pytest

import pyxspde as xs
from pyxspde import matlab as ml
from pyxspde.matlab.loading import load_script

KEPT = [
    *("S + T", "S - T", "0 + S", "S - 0", "0 - S", "-S", "2i*S", "S*0", "S/4", "S.*T", "S*T"),
    *("S'", "S.'", "S^2", "S^0", "conj(S)", "real(S)", "imag(S)", "abs(S)", "S([1,3],:)"),
    *("kron(S,[1 2;3 4])", "kron([1 2;3 4],T)", "0.5*(S + S')", "-(S*T)/3", "(S + T)'"),
]
OTHERS = [
    *("S + 1", "S*inf", "S/0", "S.^2", "S^-1", "S.^0", "exp(S + T)", "expm(S)", "S*[1;2;3]"),
    *("[1 2 3]*S", "S + eye(3)", "S.*[1 2 3]", "S\\[1;2;3]", "S(2,3)", "S(:,end)", "S(4)", "S(:)"),
    *("diag(S)", "diag(S,1)", "trace(S)", "nnz(S - S)", "size(S)", "sum(S)", "max(abs(S))"),
    *("[S,T]", "S == T", "(S + T) > 0", "~(S*T)", "sort(eig(T))", "norm(S)", "isreal(S)"),
    *("isequal(S,S)", "find(T)", "repmat(T,2,1)", "reshape(S,1,[])", "(S + T).^2", "1./(S + T)"),
    *("triu(S)", "sqrt(T)", "isnumeric(S)", "double(S)", "round(S)", "2*(S + T) + 1", "any(T)"),
]


@pytest.mark.parametrize(("expressions", "is_kept"), [(KEPT, True), (OTHERS, False)])
def test_sparse_matrices_give_the_numbers_of_full_ones(script, expressions, is_kept):
    source = f"""function y = model(make)
    S = feval(make,[1 2i 0; 0 0 3; -4 0 5]); T = feval(make,[0 1 0; 1 0 0; 0 0 2]);
    U = T; U(3,3) = 1e-30i; U(1,3) = 7; U(1,2) = 0; V = T; V(4,:) = 1;
    y = {{{", ".join(f"({x})" for x in expressions)}, {"U" if is_kept else "V"}, T}};
    end"""
    with pytest.warns(xs.PyxspdeWarning, match="simulates nothing"):
        model = load_script(script(source), {"make": "full"}).main
    with np.errstate(all="ignore"):
        results = zip([*expressions, "assigned", "T"], model("sparse"), model("full"), strict=True)
    for name, sparse, full in results:
        np.testing.assert_allclose(ml.full(sparse), full, rtol=1e-12, err_msg=name)
        assert ml.issparse(sparse) or not is_kept, name


def test_memory_does_not_grow_as_the_square(evaluate):
    """A full matrix of this size would take 550 GB."""
    body = """n = 2^18; X = kron(speye(n/2), sparse([0 1; 1 0])); H = sparse(n,n);
    H = H + 2*X'*X^3; H(5,5) = 0; y = [trace(H)/2, H(1,1), sum(H*ones(n,1))];"""
    assert evaluate(body).ravel().tolist() == [2**18 - 1, 2, 2**19 - 2]
    with pytest.raises(xs.InputError, match="full copy of a sparse 262144 x 262144"):
        evaluate("y = exp(speye(2^18));")


def test_a_sparse_drift_compiles_and_is_saved(script, tmp_path):
    source = """p.fields = 3; p.ranges = 1; p.points = 2; p.steps = 20; p.initial = @(v,p) [1;1;1];
    p.K = spdiags([1;2;3],0,3,3); p.Half = 0.5*(p.K + p.K');
    p.deriv = @(a,w,p) -p.K*a - (2*p.t*p.Half)*a; xspde(p);"""
    problem = load_script(script(source)).problem()
    xs.simulate(problem, backend="compiled", file=tmp_path / "out.h5")
    found = xs.load(tmp_path / "out.h5").outputs[0].mean[:, -1]
    assert found == pytest.approx(np.exp([-2, -4, -6]), rel=1e-4)


def test_a_mat_file_keeps_a_matrix_sparse(evaluate):
    body = "S = 2i*speye(3); save('S.mat','S'); d = load('S.mat'); y = [issparse(d.S), d.S(2,2)];"
    assert evaluate(body).ravel().tolist() == [1, 2j]
