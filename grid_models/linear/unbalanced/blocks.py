"""This module solves linear systems whose matrix is a tree of small dense blocks, by block LU from the leaves.

A block holds the unknowns of one site, and is coupled only to its parent and its children. So elimination causes no
fill-in, and costs O(n). Where the network has a loop, the sites on its two sides share blocks. The same solver then
serves a mesh, at a cost that grows with the cube of the mesh's width.

In the kernels, m is the size of a block and n that of its parent. Those that run most often spell out the usual sizes,
for one to three phases. The compiler can then unroll their loops, which halves their time.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from grid_models.arrays import Floats, Index, Ints, Matrix, Row, Table
from grid_models.compiled import inlined, kernel
from grid_models.linear.unbalanced.csr import RealCsr


class Block(Row):
    """A block is a run of consecutive unknowns. It says where its three submatrices start among a matrix's values."""

    start: Index  #: the index of its first unknown
    size: Index
    parent: Index  #: the root is its own parent
    parent_start: Index
    parent_size: Index  #: 0 for the root
    own: Index  #: the diagonal block, size × size
    up: Index  #: its equations by the parent's unknowns, size × parent_size
    down: Index  #: the parent's equations by its unknowns, parent_size × size


class SaddleSystem(NamedTuple):
    """A saddle-point (KKT) system has the form [[W, Jᵀ], [J, S]]·solution = [x, y].

    W, J and S are matrices of one `BlockTree`. W and S are symmetric, and S is block diagonal.
    """

    w: Floats
    j: Floats
    s: Floats
    x: Floats
    y: Floats


def tree_of_groups(one: Ints, other: Ints, roots: Ints, count: int) -> tuple[Ints, Ints]:
    """Return each vertex's group and each group's parent, for a grouping that turns a graph into a tree.

    Two vertices share a group if they are equally far from the roots, and are joined by a path that comes no nearer to
    the roots. Parents are numbered before their children. A vertex that no root reaches has the group −1.

    Args:
        one, other: the two ends of each edge.
        roots: the vertices of the sources, which together are the group 0.
        count: the number of vertices.
    """
    graph = sparse.csr_array((np.ones(len(one)), (one.astype(np.int32), other.astype(np.int32))), (count, count))
    distance = csgraph.dijkstra(graph, directed=False, indices=roots, unweighted=True, min_only=True)
    depth = np.where(np.isfinite(distance), distance, -1).astype(np.int64)
    near, far = np.where(depth[one] <= depth[other], [one, other], [other, one])
    deepest_first = np.argsort(-depth[near], kind="stable")
    label = _label_layers(near[deepest_first], far[deepest_first], depth)
    label[depth == 0] = roots[0]
    reached = depth >= 0
    group = np.full(count, -1)
    layer_and_label = depth * count + label
    group[reached] = np.unique(layer_and_label[reached], return_inverse=True)[1]
    parent = np.zeros(group.max() + 1, dtype=np.int64)
    descends = depth[near] < depth[far]
    parent[group[far[descends]]] = group[near[descends]]
    return group, parent


class BlockTree:
    """A block tree is the sparsity pattern that such matrices share. Each matrix is a flat array of `length` values.

    Args:
        sizes: the number of unknowns in each block. Their sum is the attribute `size`.
        parent: each block's parent, which must come before it. Block 0 is the root.
    """

    def __init__(self, sizes: Ints, parent: Ints) -> None:
        blocks = Block.table(len(sizes))
        self.blocks = blocks
        above = np.append(0, sizes[parent[1:]])
        ends = np.cumsum(sizes * (sizes + 2 * above))
        blocks["size"] = sizes
        blocks["start"] = np.cumsum(sizes) - sizes
        blocks["parent"] = parent
        blocks["parent_size"] = above
        blocks["parent_start"] = blocks["start"][parent]
        blocks["down"] = ends - sizes * above
        blocks["up"] = ends - 2 * sizes * above
        blocks["own"] = blocks["up"] - sizes**2
        self.size = int(sizes.sum())
        self.length = int(ends[-1])
        self.root_length = int(sizes[0] ** 2)  #: the first values are those of the root's own block
        self._block_of = np.repeat(np.arange(len(sizes)), sizes)
        self._work = np.zeros((2 * sizes.max(), 4 * sizes.max() + 1))
        self._answers = np.zeros(int((2 * sizes * (2 * above + 1)).sum()))

    def slots(self, rows: Ints, columns: Ints) -> Ints:
        """Return where the entries at `rows` and `columns` stand among a matrix's values."""
        return _slots(self.blocks, self._block_of, rows, columns)

    def add_products(
        self, matrix: Floats, left: RealCsr, right: RealCsr, first: Ints, second: Ints, weight: Floats
    ) -> None:
        """Add weight[k]·aᵀ·b to `matrix` for each k, with the rows a = left[first[k]], b = right[second[k]]."""
        _add_products(self.blocks, self._block_of, matrix, left, right, first, second, np.ascontiguousarray(weight))

    def add_quadratic_forms(self, matrix: Floats, rows: RealCsr, first: Ints, second: Ints, forms: Matrix) -> None:
        """Add [aᵀ bᵀ]·[[α, β], [β, γ]]·[a; b] to `matrix` for each k, with a = rows[first[k]], b = rows[second[k]].

        `forms` has the three rows α, β and γ. The rows a and b must have their entries in the same columns.
        """
        _add_quadratic_forms(self.blocks, self._block_of, matrix, rows, first, second, forms)

    def to_sparse(self, matrix: Floats) -> sparse.csr_array:
        """Return `matrix` as a SciPy matrix."""
        blocks = self.blocks
        slot = np.flatnonzero(matrix)
        # Each submatrix has its first slot, its first row, its first column, and its width.
        parts = [
            (blocks["own"], blocks["start"], blocks["start"], blocks["size"]),
            (blocks["up"], blocks["start"], blocks["parent_start"], blocks["parent_size"]),
            (blocks["down"], blocks["parent_start"], blocks["start"], blocks["size"]),
        ]
        first, first_row, first_column, width = np.array(parts, dtype=np.int64).transpose(1, 2, 0).reshape(4, -1)
        part = np.searchsorted(first, slot, side="right") - 1
        row, column = np.divmod(slot - first[part], width[part])
        places = first_row[part] + row, first_column[part] + column
        return sparse.csr_array((matrix[slot], places), shape=(self.size, self.size))

    def factorise(self, matrix: Floats) -> Floats:
        """Return the block LU factors of `matrix`. Those of a singular matrix are not finite."""
        factors = matrix.copy()
        _factorise(self.blocks, factors, self._work)
        return factors

    def solve(self, factors: Floats, right: Floats) -> Floats:
        """Return x with A·x = `right`, given the `factors` of A."""
        return solve_blocks(self.blocks, factors, right)

    def solve_together(self, factors: Floats, right: Matrix) -> Matrix:
        """Return X with A·X = `right`, given the `factors` of A. This overwrites `right`."""
        return _solve_together(self.blocks, factors, right)

    def sweeps(self, factors: Floats) -> tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]:
        """Return `solve` as three sparse matrices: upward, inverses and downward.

        The solution x follows from upward·y = right, and then downward·x = inverses·y.
        """
        entries = self.to_sparse(factors).tocoo()
        identity = sparse.eye_array(self.size)
        side = np.sign(self._block_of[entries.row] - self._block_of[entries.col])
        down, inverses, up = (
            sparse.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)
            for kept in (side < 0, side == 0, side > 0)
        )
        return identity + down @ inverses, inverses, identity + up

    def solve_transposed(self, factors: Floats, right: Floats) -> Floats:
        """Return x with Aᵀ·x = `right`, given the `factors` of A."""
        return _solve_transposed(self.blocks, factors, right)

    def solve_saddle(self, system: SaddleSystem) -> None:
        """Replace the x and y of `system` by its solution. This overwrites its matrices too."""
        _solve_saddle(self.blocks, system, self._work, self._answers)


#: The cast to a signed integer. Numba's `int` leaves a number unsigned, and its sum with a signed one is then a float.
_signed: Any = np.int64


@inlined
def _find(leader: Ints, vertex: int) -> int:
    """Return the representative of a vertex's set, in the union-find structure `leader`."""
    while leader[vertex] != vertex:
        leader[vertex] = leader[leader[vertex]]
        vertex = leader[vertex]
    return vertex


@kernel
def _label_layers(near: Ints, far: Ints, depth: Ints) -> Ints:
    """Return a label for each vertex, which it shares with those of its depth that are in its group.

    The edges come deepest first. Their ends are united, and a layer is labelled as soon as all its edges are in.
    """
    leader = np.arange(len(depth))
    label = np.arange(len(depth))
    first = 0
    for edge in range(len(near)):
        leader[_find(leader, far[edge])] = _find(leader, near[edge])
        layer = depth[near[edge]]
        if edge + 1 == len(near) or depth[near[edge + 1]] != layer:
            for joined in range(first, edge + 1):
                label[near[joined]] = _find(leader, near[joined])
                if depth[far[joined]] == layer:
                    label[far[joined]] = label[near[joined]]
            first = edge + 1
    return label


@inlined
def _slot(blocks: Table[Block], block_of: Ints, row: int, column: int) -> int:
    """Return where one entry stands among a matrix's values. `block_of` gives the block of each unknown."""
    of_row = blocks[block_of[row]]
    of_column = blocks[block_of[column]]
    if block_of[row] == block_of[column]:
        first = of_row.own
    else:
        first = of_row.up if block_of[row] > block_of[column] else of_column.down
    return first + (row - of_row.start) * of_column.size + column - of_column.start


@kernel
def _slots(blocks: Table[Block], block_of: Ints, rows: Ints, columns: Ints) -> Ints:
    """Return `_slot` for each row and column."""
    slots = np.empty(len(rows), dtype=np.int64)
    for k in range(len(rows)):
        slots[k] = _slot(blocks, block_of, rows[k], columns[k])
    return slots


@kernel
def _add_products(
    blocks: Table[Block],
    block_of: Ints,
    matrix: Floats,
    left: RealCsr,
    right: RealCsr,
    first: Ints,
    second: Ints,
    weight: Floats,
) -> None:
    """Add the weighted outer products, as `BlockTree.add_products` describes."""
    for k in range(len(weight)):
        if weight[k] != 0:
            for a in range(left.start[first[k]], left.start[first[k] + 1]):
                for b in range(right.start[second[k]], right.start[second[k] + 1]):
                    slot = _slot(blocks, block_of, left.column[a], right.column[b])
                    matrix[slot] += weight[k] * left.value[a] * right.value[b]


@kernel
def _add_quadratic_forms(
    blocks: Table[Block], block_of: Ints, matrix: Floats, rows: RealCsr, first: Ints, second: Ints, forms: Matrix
) -> None:
    """Add the forms, as `BlockTree.add_quadratic_forms` describes.

    A row's entries come in pairs, for the two parts of a node's voltage. So one slot is looked up for four products.
    """
    value = rows.value
    for k in range(len(first)):
        alpha = forms[0, k]
        beta = forms[1, k]
        gamma = forms[2, k]
        if alpha == 0 and gamma == 0:
            continue
        start = _signed(rows.start[first[k]])
        stop = _signed(rows.start[first[k] + 1])
        to_second = _signed(rows.start[second[k]]) - start
        for j in range(start, stop, 2):
            with_a_real = alpha * value[j] + beta * value[j + to_second]
            with_b_real = beta * value[j] + gamma * value[j + to_second]
            with_a_imaginary = alpha * value[j + 1] + beta * value[j + 1 + to_second]
            with_b_imaginary = beta * value[j + 1] + gamma * value[j + 1 + to_second]
            width = blocks[block_of[rows.column[j]]].size
            for i in range(start, stop, 2):
                slot = np.uint64(_slot(blocks, block_of, rows.column[i], rows.column[j]))
                for part in range(2):
                    a = value[np.uint64(i + part)]
                    b = value[np.uint64(i + part + to_second)]
                    matrix[slot] += a * with_a_real + b * with_b_real
                    matrix[slot + np.uint64(1)] += a * with_a_imaginary + b * with_b_imaginary
                    slot += np.uint64(width)


@inlined
def _gauss_jordan(work: Matrix, spare: Floats, size: int, width: int) -> None:
    """Turn [A | B] in `work` into [I | A⁻¹·B], by Gauss-Jordan elimination with partial pivoting.

    A has `size` rows, and A and B together have `width` columns. Whole rows are updated, from a copy of the pivot row
    in `spare`, so that the compiler can use vector instructions.
    """
    for k in range(size):
        pivot = k
        largest = abs(work[k, k])
        for i in range(k + 1, size):
            if abs(work[i, k]) > largest:
                pivot = i
                largest = abs(work[i, k])
        inverse = 1.0 / work[np.uint64(pivot), k]
        for c in range(width):
            spare[c] = work[np.uint64(pivot), c] * inverse
        for c in range(width):
            work[np.uint64(pivot), c] = work[k, c]
        for i in range(size):
            factor = work[i, k]
            for c in range(width):
                work[i, c] -= factor * spare[c]
        for c in range(width):
            work[k, c] = spare[c]


@inlined
def _dot(values: Floats, first: int, stride: int, vector: Floats, start: int, count: int, step: int = 1) -> float:
    """Return the dot product of `count` entries of `values` and of `vector`, each with its own start and stride."""
    total = 0.0
    for c in range(count):
        total += values[np.uint64(first + c * stride)] * vector[np.uint64(start + c * step)]
    return total


@inlined
def _factorise_block(m: int, n: int, block: Block, parent: int, values: Floats, work: Matrix, spare: Floats) -> None:
    """Eliminate one block, and subtract its Schur complement term from the values that start at `parent`."""
    for i in range(m):
        for c in range(m):
            work[i, c] = values[block.own + i * m + c]
            work[i, m + n + c] = i == c  # the identity, which becomes the inverse
        for c in range(n):
            work[i, m + c] = values[block.up + i * n + c]
    _gauss_jordan(work, spare, m, 2 * m + n)
    for i in range(m):
        for c in range(m):
            values[block.own + i * m + c] = work[i, m + n + c]
        for c in range(n):
            values[block.up + i * n + c] = work[i, m + c]
    for r in range(n):
        for c in range(n):
            values[parent + r * n + c] -= _dot(values, block.down + r * m, 1, values, block.up + c, m, n)


@kernel
def _factorise(blocks: Table[Block], values: Floats, work: Matrix) -> None:
    """Factorise `values` in place, from the leaves.

    Each block's `own` becomes the inverse of its Schur complement, and its `up` becomes that inverse times `up`.
    """
    spare = np.empty(work.shape[1])
    for block in blocks[::-1]:
        shape = _signed(block.size), _signed(block.parent_size)
        if shape == (2, 2):
            _factorise_block(2, 2, block, blocks[block.parent].own, values, work, spare)
        elif shape == (4, 2):
            _factorise_block(4, 2, block, blocks[block.parent].own, values, work, spare)
        elif shape == (4, 4):
            _factorise_block(4, 4, block, blocks[block.parent].own, values, work, spare)
        elif shape == (6, 6):
            _factorise_block(6, 6, block, blocks[block.parent].own, values, work, spare)
        else:
            _factorise_block(shape[0], shape[1], block, blocks[block.parent].own, values, work, spare)


@inlined
def _solve_upward(m: int, n: int, block: Block, factors: Floats, left: Floats, x: Floats) -> None:
    """Do one block's forward substitution, and update its parent's right-hand side in `left`."""
    for i in range(m):
        x[block.start + i] = _dot(factors, block.own + i * m, 1, left, block.start, m)
    for r in range(n):
        left[block.parent_start + r] -= _dot(factors, block.down + r * m, 1, x, block.start, m)


@inlined
def _solve_downward(m: int, n: int, block: Block, factors: Floats, x: Floats) -> None:
    """Do one block's back substitution, from its parent's solution."""
    for i in range(m):
        x[block.start + i] -= _dot(factors, block.up + i * n, 1, x, block.parent_start, n)


@kernel
def solve_blocks(blocks: Table[Block], factors: Floats, right: Floats) -> Floats:
    """Return x with A·x = `right`, given the `factors` of A. This is the kernel of `BlockTree.solve`."""
    left = right.copy()
    x = np.empty(len(right))
    for block in blocks[::-1]:
        shape = _signed(block.size), _signed(block.parent_size)
        if shape == (2, 2):
            _solve_upward(2, 2, block, factors, left, x)
        elif shape == (4, 2):
            _solve_upward(4, 2, block, factors, left, x)
        elif shape == (4, 4):
            _solve_upward(4, 4, block, factors, left, x)
        elif shape == (6, 6):
            _solve_upward(6, 6, block, factors, left, x)
        else:
            _solve_upward(shape[0], shape[1], block, factors, left, x)
    for block in blocks:
        shape = _signed(block.size), _signed(block.parent_size)
        if shape == (2, 2):
            _solve_downward(2, 2, block, factors, x)
        elif shape == (4, 2):
            _solve_downward(4, 2, block, factors, x)
        elif shape == (4, 4):
            _solve_downward(4, 4, block, factors, x)
        elif shape == (6, 6):
            _solve_downward(6, 6, block, factors, x)
        else:
            _solve_downward(shape[0], shape[1], block, factors, x)
    return x


@inlined
def _add_rows(
    into: Matrix, first: int, rows: int, sign: float, values: Floats, at: int, of: Matrix, start: int, count: int
) -> None:
    """Do into[first:][:rows] += sign·A·of[start:][:count], where A stands in `values` from `at` on."""
    for i in range(rows):
        for k in range(count):
            factor = sign * values[at + i * count + k]
            target = np.uint64(first + i)
            source = np.uint64(start + k)
            for c in range(into.shape[1]):
                into[target, c] += factor * of[source, c]


@kernel
def _solve_together(blocks: Table[Block], factors: Floats, left: Matrix) -> Matrix:
    """Return the solution for each column of `left`, which is overwritten."""
    x = np.zeros(left.shape)
    for block in blocks[::-1]:
        m = _signed(block.size)
        n = _signed(block.parent_size)
        if left[block.start : block.start + m].any():  # in most subtrees nothing is injected
            _add_rows(x, block.start, m, 1.0, factors, block.own, left, block.start, m)
            _add_rows(left, block.parent_start, n, -1.0, factors, block.down, x, block.start, m)
    for block in blocks:
        m = _signed(block.size)
        n = _signed(block.parent_size)
        _add_rows(x, block.start, m, -1.0, factors, block.up, x, block.parent_start, n)
    return x


@kernel
def _solve_transposed(blocks: Table[Block], factors: Floats, right: Floats) -> Floats:
    """Return x with Aᵀ·x = `right`, given the `factors` of A."""
    left = right.copy()
    x = np.empty(len(right))
    for k in range(len(blocks) - 1, -1, -1):
        block = blocks[k]
        n = _signed(block.parent_size)
        for r in range(n):
            left[block.parent_start + r] -= _dot(factors, block.up + r, n, left, block.start, _signed(block.size))
    for block in blocks:
        m = _signed(block.size)
        n = _signed(block.parent_size)
        for i in range(m):
            left[block.start + i] -= _dot(factors, block.down + i, m, x, block.parent_start, n)
        for i in range(m):
            x[block.start + i] = _dot(factors, block.own + i, m, left, block.start, m)
    return x


@inlined
def _load_saddle(m: int, n: int, block: Block, system: SaddleSystem, work: Matrix) -> None:
    """Copy a block's equations into `work`. The columns are its x and y, its parent's, and the right-hand side."""
    w, j, s, x, y = system
    for i in range(m):
        for c in range(m):
            at = np.uint64(block.own + i * m + c)
            work[i, c] = work[m + c, m + i] = j[at]
            work[i, m + c] = s[at]
            work[m + i, c] = w[at]
        for c in range(n):
            at = np.uint64(block.up + i * n + c)
            work[i, 2 * m + c] = j[at]
            work[i, 2 * m + n + c] = 0.0
            work[m + i, 2 * m + c] = w[at]
            work[m + i, 2 * m + n + c] = j[np.uint64(block.down + c * m + i)]
        work[i, 2 * (m + n)] = y[block.start + i]
        work[m + i, 2 * (m + n)] = x[block.start + i]


@inlined
def _fold_saddle(m: int, n: int, block: Block, own: int, system: SaddleSystem, work: Matrix) -> None:
    """Substitute a block's reduced equations into its parent's, whose values start at `own`."""
    w, j, s, x, y = system
    for r in range(n):
        row = own + r * n
        at = block.parent_start + r
        for i in range(m):
            across = np.uint64(block.up + i * n + r)
            down = j[np.uint64(block.down + r * m + i)]
            up = j[across]
            tie = w[across]
            for c in range(n):
                by_x = np.uint64(2 * m + c)
                by_y = np.uint64(2 * m + n + c)
                slot = np.uint64(row + c)
                j[slot] -= down * work[i, by_x]
                s[slot] -= down * work[i, by_y]
                w[slot] -= tie * work[i, by_x] + up * work[m + i, by_x]
            y[at] -= down * work[i, 2 * (m + n)]
            x[at] -= tie * work[i, 2 * (m + n)] + up * work[m + i, 2 * (m + n)]


@inlined
def _eliminate_saddle(
    m: int, n: int, block: Block, own: int, system: SaddleSystem, work: Matrix, spare: Floats
) -> None:
    """Eliminate one block of the saddle-point system into its parent."""
    _load_saddle(m, n, block, system, work)
    _gauss_jordan(work, spare, 2 * m, 2 * (m + n) + 1)
    _fold_saddle(m, n, block, own, system, work)


@kernel
def _solve_saddle(blocks: Table[Block], system: SaddleSystem, work: Matrix, answers: Floats) -> None:
    """Solve the saddle-point system in place, by elimination from the leaves and back substitution.

    Between the two sweeps, `answers` stores how each block's x and y follow from its parent's.
    """
    x = system.x
    y = system.y
    end = len(answers)
    spare = np.empty(work.shape[1])
    for block in blocks[::-1]:
        m = _signed(block.size)
        n = _signed(block.parent_size)
        own = _signed(blocks[block.parent].own)
        if (m, n) == (2, 2):
            _eliminate_saddle(2, 2, block, own, system, work, spare)
        elif (m, n) == (4, 2):
            _eliminate_saddle(4, 2, block, own, system, work, spare)
        elif (m, n) == (4, 4):
            _eliminate_saddle(4, 4, block, own, system, work, spare)
        elif (m, n) == (6, 6):
            _eliminate_saddle(6, 6, block, own, system, work, spare)
        else:
            _eliminate_saddle(m, n, block, own, system, work, spare)
        width = 2 * n + 1
        end -= 2 * m * width
        for i in range(2 * m):
            for c in range(width):
                answers[np.uint64(end + i * width + c)] = work[i, np.uint64(2 * m + c)]
    for block in blocks:
        m = _signed(block.size)
        n = _signed(block.parent_size)
        for i in range(2 * m):
            value = answers[end + 2 * n] - _dot(answers, end, 1, x, block.parent_start, n)
            value -= _dot(answers, end + n, 1, y, block.parent_start, n)
            if i < m:
                x[block.start + i] = value
            else:
                y[block.start + i - m] = value
            end += 2 * n + 1
