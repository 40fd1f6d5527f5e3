// Many small fits, a team of lanes for each. The steps, and their reasons, are those of ../cpu/kernels/members.py.
//
// Settings: Entry, Target and Weight are the types of A, B and W, and Result is that of x. The arithmetic is in Scalar,
// whose real part is Real and whose double-precision form is Wide. In single precision the kernel takes only the
// plainest members, and a second launch in double precision takes those that are left.

#include "common.cuh"
#include "settings.cuh"
#include "members_team.cuh"

constexpr Real U = IS_SINGLE ? 0x1p-24 : 0x1p-53;
// Within this factor of 1, a column's sum of squares leaves room for every later step.
constexpr Real IN_RANGE = IS_SINGLE ? 1e16 : 1e200;

// Each of A, B and W is the first matrix of its pile. The others lie at steps of so many bytes.
struct Piles {
    View<Entry> A;
    View<Target> B;
    Optional<Weight> W;
    View<Position> steps;
    Optional<Position> picks_of_A;
    Optional<Position> picks_of_B;
    Optional<Position> picks_of_W;
    Optional<Position> order;
    Optional<Position> starts;

};

struct Task {
    View<double> limits;
    View<double> noise;
    Optional<Wide> root;
    Optional<Position> which;

    // The fields of `Limits`, in its order
    enum { GOAL, SLACK, TOLERATED_LOSS, WEAK, FAINT_SHARE, COARSEST_U, DATA_U, RCOND };
    __device__ Real limit(int field) const { return limits(field); }
};

// As `Fits`, with a row for each member. There is an intercept if there is room for it.
struct Results {
    View<Result> x;
    Optional<Result> intercept;
    View<double> residual_norm;
    View<double> backward_error;
    View<double> forward_error;
    View<double> cond;
    View<Position> rank;
    View<Status> status;

};

// Returns an entry of any type as a number of the arithmetic. A cast would take a subnormal float for zero.
template <class To, class From>
__device__ To read(From entry) { return converted<To>(static_cast<double>(entry)); }
template <class To>
__device__ To read(float entry) { return converted<To>(entry); }
template <class To, class Part>
__device__ To read(Complex<Part> entry) { return converted<To>(entry); }

template <class T>
__device__ T* origin(View<T> first, Index step, Optional<Position> picks, Index p) {
    return moved(first.data, step * picks.value_or(p, p));
}

struct Checked {
    Real misfit, r_norm, y_norm, size, error;
};

// One member, as each lane of its team sees it.
struct Member {
    const Piles& piles;
    const Task& task;
    const bool has_intercept;
    const int n, width;
    Scalar* const memory;
    Entry* A;
    Target* B;
    Weight* W;
    Index start;
    int m, tallest;
    Real total_weight, rows, rank, least_norm;

    // The team's memory. members.py has its size.
    __device__ Sheet tile() const { return {memory, width | 1}; }  // An odd stride spreads a column over the banks.
    __device__ Sheet R() const { return {memory + TILE_ROWS * (width | 1), width}; }
    __device__ Sheet M() const { return {R().data + n * width, n}; }
    __device__ Sheet S() const { return {M().data + n * n, n}; }
    __device__ Scalar* vector(int number) const { return S().data + n * n + number * width; }
    __device__ Scalar* shift() const { return vector(0); }
    __device__ Scalar* rest() const { return vector(1); }
    __device__ Scalar* x() const { return vector(2); }
    __device__ Scalar* g() const { return vector(3); }
    __device__ Scalar* v() const { return vector(4); }
    __device__ Scalar* w() const { return vector(5); }
    __device__ Real* reals(int number) const { return reinterpret_cast<Real*>(vector(6 + number)); }
    __device__ Real* squares() const { return reals(0); }  // of each column of [A B]
    __device__ Real* totals() const { return reals(1); }   // of its magnitudes, before weighting
    __device__ Real* D() const { return reals(2); }        // the norms of [A; L], with 0 for a zero column
    __device__ Real* counts() const { return reals(3); }
    __device__ Real* roots() const { return reals(4); }    // of the weights of the tile's rows

    __device__ Real inverse_norm(int j) const { return D()[j] == 0 ? 0 : 1 / D()[j]; }
    __device__ int ridge_rows() const { return task.root.is_given() ? n : 0; }

    // Reading the rows

    __device__ void seat(Index p) {
        A = origin(piles.A, piles.steps(0), piles.picks_of_A, p);
        B = origin(piles.B, piles.steps(1), piles.picks_of_B, p);
        W = origin<Weight>(piles.W, piles.steps(2), piles.picks_of_W, p);
        start = piles.starts.value_or(0, p);
        m = piles.starts.value_or(piles.A.rows, p + 1) - start;
        tallest = most_in_warp(m);
    }

    __device__ Index row(int i) const { return piles.order.value_or(i, start + i); }

    __device__ Real weight(int i) const {
        return piles.W.is_given() ? read<Real>(*moved(W, row(i) * piles.W.row_stride)) : 1;
    }

    __device__ Scalar entry(int i, int j) const {
        if (j < n) return read<Scalar>(*moved(A, row(i) * piles.A.row_stride + j * piles.A.col_stride));
        return read<Scalar>(*moved(B, row(i) * piles.B.row_stride + (j - n) * piles.B.col_stride));
    }

    // Splits each column's weighted mean into its entry in the heaviest row, and the rest.
    __device__ void find_means() {
        int heaviest = 0;
        Real largest = 0;
        EACH(i, 0, piles.W.is_given() ? m : 1) {
            heaviest = weight(i) > largest ? i : heaviest;
            largest = most(largest, weight(i));
        }
        MINE(j, width) {
            const Scalar first = largest > 0 ? entry(heaviest, j) : Scalar{};
            Wide sum{};
            double total = 0;
            TILES(top, m) {
                Scalar part{};
                Real part_of_total = 0;
                EACH(i, top, least(top + TILE_ROWS, m)) {
                    const Real share = weight(i);
                    part_of_total += share;
                    if (share != 0) part += share * (entry(i, j) - first);
                }
                sum += widen(part);
                total += part_of_total;
            }
            shift()[j] = first;
            rest()[j] = total == 0 ? Scalar{} : converted<Scalar>((1 / total) * sum);
        }
        __syncwarp();
    }

    // Reads A's columns, and B's from `first` to `last`, into the tile. Returns the tile's height.
    __device__ int read_tile(int top, int first, int last) {
        const int height = m < top ? 0 : clipped(top, TILE_ROWS, m);
        __syncwarp();
        MINE(i, height) roots()[i] = sqrt(weight(top + i));  // A negative weight shows as NaN.
        __syncwarp();
        MINE(place, n + last - first) {
            const int j = place < n ? place : place + first;
            const Scalar own_shift = has_intercept ? shift()[j] : Scalar{};
            const Scalar own_rest = has_intercept ? rest()[j] : Scalar{};
            Real total = 0;
            _Pragma("unroll 4") for (int i = 0; i < height; ++i) {  // Several loads are then under way at once.
                const Scalar given = entry(top + i, j);
                const Scalar centred = roots()[i] == 0 ? Scalar{} : given - own_shift - own_rest;
                total += magnitude(centred);
                tile()(i, place) = roots()[i] * centred;
            }
            totals()[j] += total;
        }
        __syncwarp();
        return height;
    }

    // Puts some rows of the ridge's L into the tile, beside so many columns of zeros. Returns the tile's height.
    __device__ int read_ridge(int top, int zeros) {
        const int height = clipped(top, TILE_ROWS, n);
        __syncwarp();
        MINE(j, n + zeros) {
            EACH(i, 0, height) tile()(i, j) = j < n ? read<Scalar>(task.root(top + i, j)) : Scalar{};
        }
        __syncwarp();
        return height;
    }

    // The triangle

    __device__ void factor() {
        MINE(j, width) {
            squares()[j] = totals()[j] = 0;
            EACH(i, 0, n) R()(i, j) = Scalar{};
        }
        TILES(top, ridge_rows()) fold(R(), tile(), read_ridge(top, width - n), n, width);
        total_weight = rows = 0;
        TILES(top, tallest) {
            const int height = read_tile(top, 0, width - n);
            EACH(i, 0, height) {
                total_weight += square(roots()[i]);
                rows += roots()[i] != 0;
            }
            MINE(j, width) squares()[j] += sum_of_squares(&tile()(0, j), height, tile().stride);
            fold(R(), tile(), height, n, width);
        }
    }

    // Returns whether a sum of squares can be trusted. In single precision a zero cannot, since subnormals are flushed.
    __device__ static bool is_in_range(Real squares, Real total) {
        return (squares > 1 / IN_RANGE && squares < IN_RANGE) || (!IS_SINGLE && squares == 0 && total == 0);
    }

    // Gives R unit columns, and returns the member's status so far.
    __device__ Status scale() {
        MINE(j, n) {
            Real with_ridge = squares()[j];
            Real total = totals()[j];
            EACH(i, 0, ridge_rows()) {
                with_ridge += square(read<Scalar>(task.root(i, j)));
                total += magnitude(read<Scalar>(task.root(i, j)));
            }
            D()[j] = sqrt(with_ridge);
            counts()[j] = is_in_range(with_ridge, total);
            EACH(i, 0, j + 1) R()(i, j) = inverse_norm(j) * R()(i, j);
            if (with_ridge == 0) R()(j, j) = scalar(1);  // Its row is zero too, and so its entry of x will be.
        }
        __syncwarp();
        bool is_sound = true;
        EACH(j, 0, width) is_sound &= is_in_range(squares()[j], totals()[j]) && (j >= n || counts()[j] > 0);
        Real least_own = IN_RANGE, most_own = 0;
        least_norm = IN_RANGE;
        rank = 0;
        EACH(j, 0, n) {
            rank += D()[j] > 0;
            if (D()[j] > 0) least_norm = least(least_norm, D()[j]);
            if (squares()[j] > 0) least_own = least(least_own, squares()[j]);
            most_own = most(most_own, squares()[j]);
        }
        const bool is_faint = least_own < square(task.limit(Task::FAINT_SHARE)) * most_own &&
                              least_own < task.limit(Task::COARSEST_U) * total_weight;
        return !is_sound ? DECLINED : is_faint ? FAINT : FITTED;
    }

    // Returns whether a column of the inverse is so long that R shrinks it to noise. If so, v becomes that null vector.
    __device__ bool first_null_vector(Real noise) {
        __syncwarp();
        MINE(j, n) counts()[j] = sum_of_squares(&M()(0, j), j + 1, n);
        __syncwarp();
        int first = 0;
        while (first < n && !(counts()[first] * noise * noise > 1)) ++first;
        MINE(i, n) {
            v()[i] = Scalar{};
            if (first == n || i > first) continue;
            const Scalar entry = (1 / sqrt(counts()[first])) * M()(i, first);
            if (square(entry) > noise * noise * sum_of_squares(&M()(i, i), first - i)) v()[i] = entry;
        }
        __syncwarp();
        return first < n;
    }

    // Lowers the rank by the number of dependences. Returns whether the least norm costs neither fit nor digits.
    __device__ bool fold_in_dependences() {
        const Real terms = least<Real>(most(m, SHORTEST_SUM), LONGEST_SUM);
        const Real noise = DATA_ROUNDINGS * task.limit(Task::DATA_U) + 2 * sqrt(terms) * U;
        Real cosines = 1;
        bool is_harmless = true;
        EACH(round, 0, least(n, MOST_DEPENDENCES)) {
            const bool is_found = first_null_vector(noise);
            if (!any_team(is_found)) break;
            Real smallest = IN_RANGE, largest = 0;
            EACH(j, 0, n) {
                if (square(v()[j]) > 0) smallest = least(smallest, D()[j]);
                if (square(v()[j]) > 0) largest = most(largest, D()[j]);
            }
            Real length = 0, product = 0;
            EACH(j, 0, n) {
                const Real ratio = square(v()[j]) > 0 ? square(smallest / D()[j]) : 0;
                length += square(ratio * v()[j]);
                product += ratio * square(v()[j]);
            }
            length = sqrt(length);
            MINE(j, width) {
                const bool is_involved = j < n && square(v()[j]) > 0;
                tile()(0, j) = is_involved ? square(smallest / D()[j]) / length * conjugate(v()[j]) : Scalar{};
            }
            __syncwarp();
            fold(R(), tile(), 1, n, width);
            invert(R(), M(), n);
            rank -= is_found;
            cosines *= is_found ? product / length : 1;
            is_harmless &= largest <= MOST_SPREAD * smallest;
        }
        return is_harmless && cosines * MOST_GROWTH > 1;
    }

    // Finds the condition number and the norms that the forward error needs. Returns whether the rank is beyond doubt.
    __device__ bool measure(Real& cond, Real& by_rows, Real& by_gradient) {
        const Real largest = largest_singular_value(R(), v(), w(), n);
        const Real largest_inverse = largest_singular_value(M(), v(), w(), n);
        cond = largest * largest_inverse;
        __syncwarp();
        MINE(i, n) {  // Rows i of M, of M times its adjoint, and of the ridge's adjoint
            Real of_product = 0, of_ridge = 0;
            EACH(other, 0, n) {
                Scalar total{};
                EACH(j, other < i ? i : other, n) add_product(total, M()(i, j), conjugate(M()(other, j)));
                of_product += square(total);
            }
            EACH(row, 0, ridge_rows()) of_ridge += square(read<Scalar>(task.root(row, i)));
            counts()[i] = sum_of_squares(&M()(i, i), n - i);
            v()[i] = scalar(of_product);
            w()[i] = scalar(of_ridge);
        }
        __syncwarp();
        Real doubt = 0, inverse_size = 0, own_size = 0, ridge_size = 0;
        by_rows = by_gradient = 0;
        EACH(i, 0, n) {
            Real noise = task.noise(i);
            if (has_intercept && squares()[i] > 0) {  // Centring leaves the rounding that the mean has caused.
                noise *= most(1, magnitude(shift()[i] + rest()[i]) * sqrt(total_weight) / D()[i]);
            }
            doubt += counts()[i] * square(Real(SAFETY) * (noise + Real(DOUBT) * U));
            const Real unit = square(least_norm * inverse_norm(i));
            inverse_size += unit * counts()[i];
            if (squares()[i] > 0) by_rows += unit * counts()[i];  // Rounding leaves a column of zeros as it is.
            if (squares()[i] > 0) by_gradient += unit * real_part(v()[i]);
            own_size += square(D()[i]);
            ridge_size += real_part(w()[i]) * square(inverse_norm(i));
        }
        by_rows = sqrt(by_rows);
        by_gradient = sqrt(by_gradient);
        const bool ridge_may_decide = Real(SAFETY) * sqrt(ridge_size) * largest_inverse > 1;
        const bool is_clear_of_cutoff = task.limit(Task::RCOND) * sqrt(inverse_size * own_size) <= least_norm;
        const bool is_weak = cond > task.limit(Task::WEAK);
        return doubt * largest * largest < 1 && is_clear_of_cutoff && !(ridge_may_decide && is_weak);
    }

    // One target

    __device__ static Scalar rounded(Scalar entry) { return converted<Scalar>(converted<Result>(entry)); }

    __device__ void solve(int target) {
        __syncwarp();
        MINE(j, n) x()[j] = R()(j, n + target);
        substitute(R(), x(), n, false);
        MINE(j, n) x()[j] = rounded(inverse_norm(j) * x()[j]);
    }

    // Adds the tile's terms to the gradient, and returns the sum of its squared residuals.
    __device__ Real add_gradient(int height) {
        MINE(i, height) {
            Scalar residual = tile()(i, n);
            EACH(j, 0, n) add_product(residual, tile()(i, j), Real(-1) * x()[j]);
            tile()(i, n) = residual;
        }
        __syncwarp();
        MINE(j, n) g()[j] += dot(tile(), j, n, height);
        return sum_of_squares(&tile()(0, n), height, tile().stride);
    }

    // Returns the norm of g, divided by the triangle of R above shift times I. It overwrites g.
    __device__ Real shifted_norm(Real shift) {
        __syncwarp();
        MINE(j, n) {
            EACH(i, 0, n) S()(i, j) = R()(i, j);
        }
        TILES(top, n) {
            const int height = clipped(top, TILE_ROWS, n);
            MINE(j, n) {
                EACH(i, 0, height) tile()(i, j) = scalar(top + i == j ? shift : 0);
            }
            __syncwarp();
            fold(S(), tile(), height, n, n);
        }
        substitute(S(), g(), n, true);
        return sqrt(sum_of_squares(g(), n));
    }

    // Returns what x's residual says of it, and leaves its correction in w, for unit columns.
    __device__ Checked check(int target) {
        __syncwarp();
        MINE(j, n) g()[j] = Scalar{};
        Real misfit = 0, penalty = 0, y_squares = 0;
        TILES(top, tallest) misfit += add_gradient(read_tile(top, target, target + 1));
        TILES(top, ridge_rows()) penalty += add_gradient(read_ridge(top, 1));
        MINE(j, n) g()[j] = inverse_norm(j) * g()[j];
        EACH(j, 0, n) y_squares += square(D()[j] * x()[j]);
        const Real size = most(sqrt(squares()[n + target] + rank * y_squares), NEGLIGIBLE);
        const Real r_norm = sqrt(misfit + penalty);

        // Without its shift, the estimate of Karlson and Walden is an upper bound that needs no factorization.
        Real error = sqrt(multiply_adjoint(M(), g(), v(), n)) / size;
        multiply(M(), v(), w(), n);
        const bool misses_goal = error > task.limit(Task::GOAL);
        if (any_team(misses_goal)) {
            const Real estimate = shifted_norm(sqrt(rank) * r_norm / size) / size;
            error = misses_goal ? estimate : error;
        }
        return {sqrt(misfit), r_norm, sqrt(y_squares), size, error};
    }

    // Returns whether many rows of A are light, or some column has a gap above many light entries.
    __device__ bool has_heavy_rows() {
        Real* const light = reinterpret_cast<Real*>(v());
        Real* const middling = reinterpret_cast<Real*>(w());
        __syncwarp();
        MINE(j, width) counts()[j] = light[j] = middling[j] = 0;
        Real present_rows = 0, light_rows = 0;
        TILES(top, tallest) {
            const int height = read_tile(top, 0, width - n);
            MINE(j, width) {
                const Real unit = squares()[j] > 0 ? sqrt(rows / squares()[j]) : 0;
                EACH(i, 0, height) {
                    const Real size = unit * magnitude(tile()(i, j));
                    tile()(i, j) = scalar(size);
                    counts()[j] += size > 0;
                    light[j] += size > 0 && size <= Real(1 / MANY_ORDERS);
                    middling[j] += size > Real(1 / MANY_ORDERS) && size <= Real(1 / FEW_ORDERS);
                }
            }
            __syncwarp();
            MINE(i, height) {
                roots()[i] = 0;
                EACH(j, 0, n) roots()[i] = most(roots()[i], real_part(tile()(i, j)));
            }
            __syncwarp();
            EACH(i, 0, height) {
                present_rows += roots()[i] > 0;
                light_rows += roots()[i] > 0 && roots()[i] <= Real(1 / MANY_ORDERS);
            }
        }
        bool is_uneven = light_rows > Real(LIGHT_SHARE) * present_rows;
        EACH(j, 0, width) {
            const bool has_gap = middling[j] <= 1 + Real(MIDDLING_SHARE) * light[j];
            is_uneven |= has_gap && light[j] > Real(LIGHT_SHARE) * counts()[j];
        }
        return is_uneven;
    }

    // Writes one target's results. The forward error is that of _common/acceptance.py.
    __device__ void write(const Results& results, Index p, int target, Checked checked, Real by_rows, Real by_gradient) {
        MINE(j, n) results.x(p, j * (width - n) + target) = converted<Result>(x()[j]);
        if (threadIdx.x % TEAM) return;
        Real x_squares = 0, correction_squares = 0;
        EACH(j, 0, n) {
            x_squares += square(least_norm * x()[j]);
            correction_squares += square(least_norm * inverse_norm(j) * w()[j]);
        }
        const Real u = task.limit(Task::COARSEST_U);
        const Real in_rows = square(by_rows) * (squares()[n + target] + square(checked.y_norm));
        const Real move = u * sqrt((in_rows + square(by_gradient * checked.r_norm)) / most(rows, 1));
        const Real distance = Real(FORWARD_MARGIN) * move + sqrt(correction_squares);
        results.forward_error(p, target) = (move > 0 ? distance / sqrt(x_squares) : 0) + Real(FORWARD_FLOOR) * u;
        results.residual_norm(p, target) = checked.misfit;
        results.backward_error(p, target) = checked.error;
        if (!has_intercept) return;
        Scalar intercept = rest()[n + target];
        EACH(j, 0, n) add_product(intercept, shift()[j] + rest()[j], Real(-1) * x()[j]);
        results.intercept(p, target) = converted<Result>(intercept + shift()[n + target]);
    }

    // Fits member p. Only a team that is `wanted` writes; the others keep the warp together.
    __device__ void fit(const Results& results, Index p, bool is_wanted) {
        seat(p);
        if (has_intercept) find_means();
        factor();
        const Status status = scale();
        bool is_sound = status != DECLINED;
        invert(R(), M(), n);
        if (!IS_SINGLE && task.limit(Task::RCOND) < 0 && !ridge_rows()) is_sound &= fold_in_dependences();
        Real cond, by_rows, by_gradient;
        is_sound &= measure(cond, by_rows, by_gradient);

        const Real tolerated_loss = task.limit(Task::TOLERATED_LOSS);
        bool is_suspect = rank < n || cond > tolerated_loss;
        EACH(target, 0, width - n) {
            solve(target);
            Checked checked;
            EACH(round, 0, 2) {
                checked = check(target);
                const bool is_corrected = round == 0 && is_sound && checked.error > task.limit(Task::GOAL);
                if (!any_team(is_corrected)) break;
                __syncwarp();
                MINE(j, n) x()[j] = is_corrected ? rounded(x()[j] + inverse_norm(j) * w()[j]) : x()[j];
            }
            is_sound &= checked.error <= task.limit(Task::SLACK);
            EACH(j, 0, n) is_suspect |= tolerated_loss * magnitude(x()[j]) * D()[j] < checked.size;
            if (is_wanted) write(results, p, target, checked, by_rows, by_gradient);
        }
        if (any_team(is_sound && is_suspect)) is_sound &= !(has_heavy_rows() && is_suspect);

        if (is_wanted && threadIdx.x % TEAM == 0) {
            results.cond(p) = rank > 0 ? most(cond, 1) : 1 / rank;
            results.rank(p) = rank;
            results.status(p) = is_sound ? status : DECLINED;
        }
        __syncwarp();
    }
};

// Fits those of the members that are still declined. If `rooms` is given, its rows are the memory of the teams of the
// grid. Otherwise they use shared memory.
extern "C" __global__ void fit_members(Piles piles, Task task, Results results, Optional<Scalar> rooms) {
    const int n = piles.A.cols;
    const int width = n + piles.B.cols;
    const int teams = blockDim.x / TEAM;
    const int team = threadIdx.x / TEAM;
    const int room = (TILE_ROWS * (width | 1) + n * (width + 2 * n) + 10 * width + TILE_ROWS) | 1;
    Scalar* memory = reinterpret_cast<Scalar*>(shared_memory) + team * room;
    if (rooms.is_given()) memory = &rooms(Index(blockIdx.x) * teams + team, 0);
    Member member{piles, task, results.intercept.is_given(), n, width, memory};

    const Index count = task.which.is_given() ? task.which.rows : results.status.rows;
    for (Index first = Index(blockIdx.x) * teams; first < count; first += Index(gridDim.x) * teams) {
        const Index place = least(first + team, count - 1);
        const Index p = task.which.value_or(place, place);
        const bool is_wanted = first + team < count && results.status(p) == DECLINED;
        if (any_team(is_wanted)) member.fit(results, p, is_wanted);
    }
}
