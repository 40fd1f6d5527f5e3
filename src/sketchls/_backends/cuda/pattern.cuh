// The sparse sign matrix S as a function of its seed. pattern.py defines it, and this must agree bit for bit.

struct SignPattern {
    unsigned long long seed, size, nnz, offset;
    double magnitude;

    struct Entry {
        Index row;
        double value;
    };

    // The nonzero of S, in the given band, that meets row i of A.
    __device__ Entry entry(Index i, unsigned band) const {
        auto h = seed + ((offset + i) * nnz + band + 1) * 0x9E3779B97F4A7C15;
        h = (h ^ (h >> 30)) * 0xBF58476D1CE4E5B9;
        h = (h ^ (h >> 27)) * 0x94D049BB133111EB;
        h ^= h >> 31;
        const auto start = band * size / nnz, stop = (band + 1) * size / nnz;
        return {Index(start + ((h >> 32) * (stop - start) >> 32)), h & 1 ? -magnitude : magnitude};
    }
};
