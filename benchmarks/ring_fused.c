/* The problem and method of ring_peer.c, with one pass over the patches for each stage.
   W members share the vector lanes. Build with -DN=patches -DW=lanes, with GCC or Clang. */
#include <math.h>

#define INLINE static inline __attribute__((always_inline))
typedef double Lanes __attribute__((vector_size(8 * W)));
typedef long long Mask __attribute__((vector_size(8 * W)));
typedef struct { Lanes prey, predator; } Patch;
typedef struct { Patch y[N], next[N], slope[7][N]; Lanes dt, crowding, d; } Group;

static const double H = .5, MU = .8, THETA = .5, RTOL = 1e-6, ATOL = 1e-9;
static const double A[7][6] = {
    {0},
    {1. / 5},
    {3. / 40, 9. / 40},
    {44. / 45, -56. / 15, 32. / 9},
    {19372. / 6561, -25360. / 2187, 64448. / 6561, -212. / 729},
    {9017. / 3168, -355. / 33, 46732. / 5247, 49. / 176, -5103. / 18656},
    {35. / 384, 0, 500. / 1113, 125. / 192, -2187. / 6784, 11. / 84}};
static const double E[7] = {71. / 57600, 0, -71. / 16695, 71. / 1920, -17253. / 339200, 22. / 525, -1. / 40};

INLINE Lanes where(Mask chosen, Lanes a, Lanes b) { return (Lanes)((chosen & (Mask)a) | (~chosen & (Mask)b)); }
INLINE Lanes larger(Lanes a, Lanes b) { return where(a > b, a, b); }
INLINE Lanes size(Lanes a) { return (Lanes)((Mask)a & 0x7fffffffffffffff); }

/* Patch j's slope at stage s, without arrivals. Returns the predators that go to each neighbour. */
INLINE Lanes local(Group *g, int s, int j, Lanes dt, Patch *slope) {
    Patch sum = {{0}, {0}};
#pragma GCC unroll 6
    for (int q = 0; q < s; q++) {
        sum.prey += A[s][q] * g->slope[q][j].prey;
        sum.predator += A[s][q] * g->slope[q][j].predator;
    }
    Lanes v = g->y[j].prey + dt * sum.prey, p = g->y[j].predator + dt * sum.predator;
    if (s == 6) g->next[j] = (Patch){v, p};
    Lanes searching = p / (1 + H * v), leaving = g->d * (1 + THETA * H * v) * searching;
    *slope = (Patch){v * (1 - v * g->crowding - searching), v * searching - MU * p - leaving};
    return .5 * leaving;
}

/* Each patch is finished once the next one's emigrants are known. */
INLINE void stage(Group *g, int s) {
    Patch first, last, here, ahead;
    Lanes dt = g->dt, from_first = local(g, s, 0, dt, &first), from_last = local(g, s, N - 1, dt, &last);
    Lanes from_before = from_last, from_here = from_first;
    here = first;
    for (int j = 0; j < N - 2; j++) {
        Lanes from_ahead = local(g, s, j + 1, dt, &ahead);
        g->slope[s][j] = (Patch){here.prey, here.predator + from_before + from_ahead};
        here = ahead, from_before = from_here, from_here = from_ahead;
    }
    g->slope[s][N - 2] = (Patch){here.prey, here.predator + from_before + from_last};
    g->slope[s][N - 1] = (Patch){last.prey, last.predator + from_here + from_first};
}

INLINE Lanes mean_square_error(const Group *g) {
    Lanes total = {0};
    for (int j = 0; j < N; j++) {
        Patch sum = {{0}, {0}};
#pragma GCC unroll 7
        for (int q = 0; q < 7; q++) {
            sum.prey += E[q] * g->slope[q][j].prey;
            sum.predator += E[q] * g->slope[q][j].predator;
        }
        Lanes a = ATOL + RTOL * larger(size(g->y[j].prey), size(g->next[j].prey));
        Lanes b = ATOL + RTOL * larger(size(g->y[j].predator), size(g->next[j].predator));
        /* Over a common denominator, which saves a division. */
        Lanes u = sum.prey * b, v = sum.predator * a;
        total += (u * u + v * v) / (a * a * b * b);
    }
    return 1e-30 + total * g->dt * g->dt / (2 * N);
}

INLINE void keep(Mask accepted, Patch *kept, Patch new) {
    *kept = (Patch){where(accepted, new.prey, kept->prey), where(accepted, new.predator, kept->predator)};
}

void run(int members, const double *k, const double *d, const double *y0, double end, double *mean_prey) {
#pragma omp parallel for schedule(dynamic)
    for (int m = 0; m < members; m += W) {
        Group g;
        Lanes zero = {0}, t = zero, total = zero;
        for (int w = 0; w < W; w++) g.crowding[w] = 1 / k[m + w], g.d[w] = d[m + w], g.dt[w] = .01;
        for (int j = 0; j < N; j++) g.y[j] = (Patch){zero + y0[j], zero + y0[N + j]};
        stage(&g, 0);
        for (int live = 1; live;) {
            g.dt = where(g.dt < end - t, g.dt, end - t);
            stage(&g, 1), stage(&g, 2), stage(&g, 3), stage(&g, 4), stage(&g, 5), stage(&g, 6);
            Lanes error = mean_square_error(&g);
            Mask accepted = error < 1;
            for (int j = 0; j < N; j++) {
                keep(accepted, &g.y[j], g.next[j]);
                keep(accepted, &g.slope[0][j], g.slope[6][j]);
            }
            t += where(accepted, g.dt, zero);
            double *errors = (double *)&error, *steps = (double *)&g.dt;
#pragma omp simd
            for (int w = 0; w < W; w++) steps[w] *= fmin(10, fmax(.2, .9 * exp(-.1 * log(errors[w]))));
            live = 0;
            for (int w = 0; w < W; w++) live |= t[w] < end - 1e-9;
        }
        for (int j = 0; j < N; j++) total += g.y[j].prey;
        for (int w = 0; w < W; w++) mean_prey[m + w] = total[w] / N;
    }
}
