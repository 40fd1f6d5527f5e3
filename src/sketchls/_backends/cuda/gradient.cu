#include "common.cuh"
#include "tile.cuh"

// The block calls store(p, c, sum) with the sum of term(p, c, t) over t < length, for all p < count and c < k. When
// there are few sums a team of lanes shares each, so that tall and wide tiles both keep the block busy.
template <class Term, class Store>
__device__ void block_sums(int count, int k, int length, Term term, Store store) {
    const unsigned sums = count * k;
    unsigned team = WARP;
    while (team > 1 && team * sums > blockDim.x) team /= 2;

    const int member = threadIdx.x % team;
    for (unsigned first = 0; first < sums; first += blockDim.x / team) {
        const unsigned e = first + threadIdx.x / team;
        const int p = e % count, c = e / count;
        decltype(term(0, 0, 0)) sum{};
        if (e < sums)
            for (int t = member; t < length; t += team) sum += term(p, c, t);
        sum = team_sum(sum, team);
        if (e < sums && member == 0) store(p, c, sum);
    }
}

// With A standing for diag(s) A and R = B - AX: G += A^H R, and squares += the squared norms of R's columns.
//
// A block takes `height` rows at a time into shared memory, forms their residuals there, and applies the same tile's
// adjoint to them. Rows longer than `width` pass through in panels, left to right and then back, so that the panels
// that are needed twice are the ones most recently cached.
//
// Block b adds only to row b of G (k vectors of n entries) and of `squares`. There are no atomics: results repeat.
template <class T>
__global__ void __launch_bounds__(256, 3)
    gradient(View<T> A, View<double> s, View<Wide<T>> X, View<Wide<T>> B, Index height, Index width,
             View<Wide<T>> G, View<double> squares) {
    using W = Wide<T>;
    const int k = X.cols;
    const Index n = A.cols, last_panel = (n - 1) / width * width;
    const Tile<W> tile{reinterpret_cast<W*>(shared_memory), int(width | 1)};
    const Tile<W> R{&tile(height, 0), k | 1};

    for (Index top = blockIdx.x * height; top < A.rows; top += gridDim.x * height) {
        const int rows = clipped(top, height, A.rows);

        for (Index left = 0; left < n; left += width) {
            const int cols = clipped(left, width, n);
            tile.load(A, s, top, left, rows, cols);
            __syncthreads();
            block_sums(
                rows, k, cols, [&](int i, int c, int j) { return tile(i, j) * X(left + j, c); },
                [&](int i, int c, W sum) { R(i, c) = (left == 0 ? B.value_or({}, top + i, c) : R(i, c)) - sum; });
            __syncthreads();
        }

        block_sums(
            1, k, rows, [&](int, int c, int i) { return abs2(R(i, c)); },
            [&](int, int c, double sum) { squares(blockIdx.x, c) += sum; });

        for (Index left = last_panel; left >= 0; left -= width) {
            const int cols = clipped(left, width, n);
            if (left != last_panel) {
                tile.load(A, s, top, left, rows, cols);
                __syncthreads();
            }
            block_sums(
                cols, k, rows, [&](int j, int c, int i) { return conjugate(tile(i, j)) * R(i, c); },
                [&](int j, int c, W sum) { G(blockIdx.x, c * n + left + j) += sum; });
            __syncthreads();
        }
    }
}
