// A team of TEAM neighbouring lanes, and the small algebra that it does for one member.
//
// A lane takes every TEAM-th column or row. The matrices lie in the team's own memory, and each function ends with all
// its writes visible to the team. A number that the whole team needs is worked out by every lane. All the teams of a
// warp take the same branches, so a step that only some need is a change of nothing for the others.

// Loops that are not unrolled, which keeps the kernel quick to compile and its registers few. Only `fold` has others.
#define LOOP(i, start, stop, step) _Pragma("unroll 1") for (int i = (start); i < (stop); i += (step))
#define EACH(i, start, stop) LOOP(i, start, stop, 1)
#define MINE(j, count) LOOP(j, threadIdx.x % TEAM, count, TEAM)
#define TILES(top, count) LOOP(top, 0, count, TILE_ROWS)

constexpr bool IS_SINGLE = sizeof(Real) == 4;
// A smaller sum of squares may have lost terms to underflow, and is nothing beside its column's.
constexpr Real NEGLIGIBLE = IS_SINGLE ? 1e-35 : 1e-280;
// This stands in for a pivot of zero, so that the inverse shows the null vector and not NaN.
constexpr Real LEAST_PIVOT = 1e-30;

__device__ inline Real square(Real x) { return x * x; }
__device__ inline Real square(Complex<Real> z) { return z.re * z.re + z.im * z.im; }
__device__ inline Real magnitude(Real x) { return x < 0 ? -x : x; }
__device__ inline Real magnitude(Complex<Real> z) { return magnitude(z.re) + magnitude(z.im); }  // within a factor of 1.5
__device__ inline Real real_part(Real x) { return x; }
__device__ inline Real real_part(Complex<Real> z) { return z.re; }
__device__ inline Scalar scalar(Real x) { return converted<Scalar>(x); }
__device__ inline Real most(Real a, Real b) { return a < b ? b : a; }

__device__ inline int most_in_warp(int value) {
    for (int distance = WARP / 2; distance >= TEAM; distance /= 2) {
        const int other = __shfl_xor_sync(ALL_LANES, value, distance);
        value = other > value ? other : value;
    }
    return value;
}

// Returns whether any team of the warp says so. The lanes of a team must agree.
__device__ inline bool any_team(bool is_so) { return most_in_warp(is_so); }

struct Sheet {
    Scalar* data;
    int stride;

    __device__ Scalar& operator()(int i, int j) const { return data[i * stride + j]; }
};

__device__ inline Scalar dot(Sheet tile, int j, int other, int height) {
    Scalar total{};
    EACH(i, 0, height) add_product(total, conjugate(tile(i, j)), tile(i, other));
    return total;
}

__device__ inline Real sum_of_squares(const Scalar* v, int count, int step = 1) {
    Real total = 0;
    EACH(i, 0, count) total += square(v[i * step]);
    return total;
}

// Replaces the n-by-width R by the triangle of [R; tile], by Householder's reflections. R's diagonal stays real.
__device__ inline void fold(Sheet R, Sheet tile, int height, int n, int width) {
    EACH(j, 0, n) {
        Real squares = 0;
        for (int i = 0; i < height; ++i) squares += square(tile(i, j));
        const Real pivot = real_part(R(j, j));
        const Real length = sqrt(pivot * pivot + squares);
        const Real new_pivot = pivot < 0 ? length : -length;
        const Real head = pivot - new_pivot;  // The reflection's vector is this, above the tile's column j.
        const bool is_idle = squares < NEGLIGIBLE;
        const Real scaling = 1 / (new_pivot * head);
        __syncwarp();
        MINE(other, width) {
            if (is_idle || other < j) continue;
            if (other == j) {
                R(j, j) = scalar(new_pivot);
                continue;
            }
            Scalar in_tile{};
            for (int i = 0; i < height; ++i) add_product(in_tile, conjugate(tile(i, j)), tile(i, other));
            const Scalar multiple = scaling * (head * R(j, other) + in_tile);
            R(j, other) += head * multiple;
            for (int i = 0; i < height; ++i) add_product(tile(i, other), multiple, tile(i, j));
        }
        __syncwarp();
    }
}

// Writes the inverse of R, which has unit columns, to the upper triangle of M.
__device__ inline void invert(Sheet R, Sheet M, int n) {
    MINE(j, n) M(j, j) = scalar(1 / (magnitude(R(j, j)) < LEAST_PIVOT ? LEAST_PIVOT : real_part(R(j, j))));
    __syncwarp();
    MINE(j, n) {
        EACH(above, 1, j + 1) {
            const int i = j - above;
            Scalar total{};
            EACH(inner, i + 1, j + 1) add_product(total, R(i, inner), M(inner, j));
            M(i, j) = -real_part(M(i, i)) * total;
        }
    }
    __syncwarp();
}

// Writes T v to `out`, for an upper triangle T, and returns its squared norm.
__device__ inline Real multiply(Sheet T, const Scalar* v, Scalar* out, int n) {
    __syncwarp();
    MINE(i, n) {
        Scalar total{};
        EACH(j, i, n) add_product(total, T(i, j), v[j]);
        out[i] = total;
    }
    __syncwarp();
    return sum_of_squares(out, n);
}

// The same for the adjoint of T.
__device__ inline Real multiply_adjoint(Sheet T, const Scalar* v, Scalar* out, int n) {
    __syncwarp();
    MINE(j, n) {
        Scalar total{};
        EACH(i, 0, j + 1) add_product(total, conjugate(T(i, j)), v[i]);
        out[j] = total;
    }
    __syncwarp();
    return sum_of_squares(out, n);
}

// Replaces v by the solution of T y = v, or of the adjoint system.
__device__ inline void substitute(Sheet T, Scalar* v, int n, bool is_adjoint) {
    EACH(step, 0, n) {
        const int j = is_adjoint ? step : n - 1 - step;
        __syncwarp();
        const Scalar entry = (1 / real_part(T(j, j))) * v[j];
        __syncwarp();
        MINE(i, n) {
            if (i == j) v[i] = entry;
            if (is_adjoint ? i > j : i < j) add_product(v[i], is_adjoint ? conjugate(T(j, i)) : T(i, j), Real(-1) * entry);
        }
    }
    __syncwarp();
}

// Returns an estimate of T's largest singular value by the power method, from its longest row. It overwrites v and w.
__device__ inline Real largest_singular_value(Sheet T, Scalar* v, Scalar* w, int n) {
    __syncwarp();
    MINE(i, n) w[i] = scalar(sum_of_squares(&T(i, i), n - i));
    __syncwarp();
    int longest = 0;
    EACH(i, 1, n) longest = real_part(w[i]) > real_part(w[longest]) ? i : longest;
    MINE(j, n) v[j] = j < longest ? Scalar{} : conjugate(T(longest, j));
    Real before = 1, after = 1;
    EACH(step, 0, POWER_STEPS) {
        before = multiply(T, v, w, n);
        after = multiply_adjoint(T, w, v, n);
    }
    return sqrt(after / before);
}
