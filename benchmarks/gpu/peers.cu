// Two of the benchmark's workloads, written by hand with a thread for each path.
//
// They have mpoxjax's advantages and duties: states in float64, normals in float32,
// the same counter-based generator, exact binomial numbers, and parameters that are
// known only at run time. A C++ compiler builds this file too, as one thread.

#ifdef __CUDACC__
#define KERNEL extern "C" __global__ void
#define INLINE __device__ __forceinline__
#define FIRST_PATH (blockIdx.x * blockDim.x + threadIdx.x)
#define THREADS (gridDim.x * blockDim.x)
#define FAST_LOG __logf
#define FAST_SINCOS __sincosf
#else
#include <math.h>
#define KERNEL extern "C" void
#define INLINE static inline
#define FIRST_PATH 0
#define THREADS 1
#define FAST_LOG logf
#define FAST_SINCOS(angle, sine, cosine) (*(sine) = sinf(angle), *(cosine) = cosf(angle))
#endif

struct Words { unsigned a, b; };

INLINE void mix(Words &w, int rotation) {
    w.a += w.b;
    w.b = (w.b << rotation | w.b >> (32 - rotation)) ^ w.a;
}

// Threefry-2x32 with 13 rounds (Salmon, Moraes, Dror and Shaw, "Parallel random
// numbers: as easy as 1, 2, 3"). The key is (seed, stream).
INLINE Words threefry(unsigned seed, unsigned stream, unsigned counter, unsigned path) {
    unsigned parity = seed ^ stream ^ 0x1BD11BDAu;
    Words w = {counter + seed, path + stream};
    mix(w, 13); mix(w, 15); mix(w, 26); mix(w, 6);
    w.a += stream; w.b += parity + 1;
    mix(w, 17); mix(w, 29); mix(w, 16); mix(w, 24);
    w.a += parity; w.b += seed + 2;
    mix(w, 13); mix(w, 15); mix(w, 26); mix(w, 6);
    w.a += seed; w.b += stream + 3;
    mix(w, 17);
    return w;
}

// Two normals of this variance, by the method of Box and Muller.
INLINE void normal_pair(Words w, float variance, float *pair) {
    float uniform = (w.a + 0.5f) * 2.3283064e-10f;
    // The fast logarithm can be a little above 0 near 1.
    float radius = sqrtf(fmaxf(0.0f, -2 * variance * FAST_LOG(uniform)));
    float sine, cosine;
    FAST_SINCOS((int)w.b * 1.4629181e-9f, &sine, &cosine);
    pair[0] = radius * sine;
    pair[1] = radius * cosine;
}

// Euler-Maruyama steps of Rahman's model. `final` is (compartment, path).
KERNEL rahman(
    double *final, unsigned paths, unsigned steps, unsigned seed, double dt,
    double S_h, double I_h, double Q_h, double R_h, double S_r, double I_r,
    double theta_h, double p, double eta_1, double eta_2, double eta_3, double mu_h,
    double delta_h, double zeta, double gamma_h, double theta, double theta_r,
    double mu_r, double delta_r, double sigma_1, double sigma_2, double sigma_3,
    double sigma_4, double sigma_5, double sigma_6, double sigma_7, double sigma_8
) {
    // The share of each compartment that stays in it through a step.
    double stays_h = 1 - dt * mu_h;
    double stays_i = 1 - dt * (mu_h + delta_h + zeta);
    double stays_q = 1 - dt * (mu_h + (1 - theta) * delta_h + gamma_h);
    double stays_sr = 1 - dt * mu_r;
    double stays_ir = 1 - dt * (mu_r + delta_r);

    for (unsigned path = FIRST_PATH; path < paths; path += THREADS) {
        double s = S_h, i = I_h, q = Q_h, r = R_h, sr = S_r, ir = I_r;
        for (unsigned step = 0; step < steps; step++) {
            float w[8];
#pragma unroll
            for (int k = 0; k < 4; k++)
                normal_pair(threefry(seed, 0, 4 * step + k, path), (float)dt, w + 2 * k);

            double exposure = (1 - p) * s / (s + i + q + r);
            double human = exposure * (dt * eta_1 * ir + (dt * eta_2 + sigma_2 * w[1]) * i);
            double rodent = dt * eta_3 * sr * ir / (sr + ir);
            s = s * (stays_h + sigma_3 * w[2]) + dt * theta_h - human
                - exposure * sigma_1 * ir * w[0];
            r = r * (stays_h + sigma_6 * w[5]) + dt * gamma_h * q;
            q = q * (stays_q + sigma_5 * w[4]) + dt * zeta * i;
            i = i * (stays_i + sigma_4 * w[3]) + human;
            sr = sr * (stays_sr + sigma_7 * w[6]) + dt * theta_r - rodent;
            ir = ir * (stays_ir + sigma_8 * w[7]) + rodent;
        }
        double state[6] = {s, i, q, r, sr, ir};
#pragma unroll
        for (int k = 0; k < 6; k++) final[(size_t)k * paths + path] = state[k];
    }
}

// A path's random numbers. Each draw takes the next counter.
struct Stream { unsigned seed, path, counter; };

INLINE Words next(Stream &stream) {
    return threefry(stream.seed, 1, stream.counter++, stream.path);
}

INLINE double uniform(unsigned word) { return (word + 0.5) * 2.3283064365386963e-10; }

// log k! less Stirling's formula for it, which is written in k + 1.
INLINE double stirling_error(double k) {
    if (k < 3) return k < 1 ? 0.08106146679532726 : k < 2 ? 0.0413406959554093
                                                          : 0.02767792568499834;
    double x = 1 / (k + 1), xx = x * x;
    return x * (1. / 12 - xx * (1. / 360 - xx * (1. / 1260 - xx * (1. / 1680
        - xx * (1. / 1188)))));
}

// For a small mean, add up the probabilities until they pass a uniform number.
INLINE double by_inversion(Stream &stream, double n, double p, double log_q) {
    double left = uniform(next(stream).a), odds = p / (1 - p), term = exp(n * log_q);
    double k = 0;
    // The terms and `left` are scaled by k!, which saves a division in each turn.
    while (left > term && k < n && k < 100) {
        left = (left - term) * (k + 1);
        term *= odds * (n - k);
        k++;
    }
    return k;
}

// Algorithm BTRS of Hoermann, "The generation of binomial random variates".
INLINE double by_rejection(Stream &stream, double n, double p) {
    double deviation = sqrt(n * p * (1 - p));
    double b = 1.15 + 2.53 * deviation, per_b = 1 / b;
    double a = -0.0873 + 0.0248 * b + 0.01 * p;
    while (true) {
        Words w = next(stream);
        double u = uniform(w.a) - 0.5, v = uniform(w.b);
        double edge = 0.5 - fabs(u), per_edge = 1 / edge;
        double k = floor((2 * a * per_edge + b) * u + n * p + 0.5);
        if (edge >= 0.07 && v <= 0.92 - 4.2 * per_b) return k;
        if (k < 0 || k > n) continue;

        double mode = floor((n + 1) * p), odds = p / (1 - p);
        v *= (2.83 + 5.1 * per_b) * deviation / (a * per_edge * per_edge + b);
        double log_ratio = (mode + 0.5) * log((mode + 1) / (odds * (n - mode + 1)))
            + (n + 1) * log((n - mode + 1) / (n - k + 1))
            + (k + 0.5) * log(odds * (n - k + 1) / (k + 1))
            + stirling_error(mode) + stirling_error(n - mode)
            - stirling_error(k) - stirling_error(n - k);
        if (log(v) <= log_ratio) return k;
    }
}

// The number of n individuals who leave, each with probability 1 - exp(-hazard).
INLINE double leaving(Stream &stream, double n, double hazard) {
    double p = -expm1(-hazard), log_q = -hazard;
    if (!(n * p > 0)) return 0;
    bool is_flipped = p > 0.5;
    if (is_flipped) { log_q = log(p); p = 1 - p; }
    double k = n * p < 30 ? by_inversion(stream, n, p, log_q) : by_rejection(stream, n, p);
    return is_flipped ? n - k : k;
}

// Binomial leaps of a closed SIR model. `final` is (compartment, path).
KERNEL sir(
    double *final, unsigned paths, unsigned steps, unsigned seed, double dt,
    double S, double I, double R, double beta, double gamma
) {
    double total = S + I + R, hazard_of_each = dt * beta / total;
    for (unsigned path = FIRST_PATH; path < paths; path += THREADS) {
        Stream stream = {seed, path, 0};
        double s = S, i = I;
        for (unsigned step = 0; step < steps; step++) {
            double infections = leaving(stream, s, hazard_of_each * i);
            i += infections - leaving(stream, i, dt * gamma);
            s -= infections;
        }
        final[path] = s;
        final[(size_t)paths + path] = i;
        final[(size_t)2 * paths + path] = total - s - i;
    }
}
