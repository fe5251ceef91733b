/* The stand-in for the hardware limit: global-best PSO with clipping and the package's counter
   hash, in one fused pass for each iteration. PARTICLES, DIMS and ROSENBROCK are set with -D. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#define GOLDEN 0x9E3779B9u
#define LANES ((PARTICLES + 15) / 16 * 16) /* whole vectors; the spare lanes never lead */

typedef struct {
    float x[DIMS][LANES], v[DIMS][LANES], best_x[DIMS][LANES], cost[LANES], best_cost[LANES];
    int gains[LANES];
    float leader[DIMS];
} __attribute__((aligned(64))) Swarm;

static inline uint32_t mix(uint32_t word, uint32_t salt) {
    word = ((word ^ (word >> 16)) * 0x21F0AAADu) ^ salt;
    word = (word ^ (word >> 15)) * 0x735A2D97u;
    return word ^ (word >> 15);
}

static inline float fraction(uint32_t half) { return ((float)(int32_t)half + 0.5f) / 65536; }

static inline float clamp(float value, float limit) {
    value = value > -limit ? value : -limit;
    return value < limit ? value : limit;
}

static inline float term(const Swarm *s, int d, int p) {
    float x = s->x[d][p];
    if (!ROSENBROCK) return x * x;
    if (d == 0) return 0;
    float before = s->x[d - 1][p], valley = x - before * before;
    return 100 * valley * valley + (1 - before) * (1 - before);
}

/* Updates the best costs and returns the lowest. Positions are copied during the next move. */
static float remember(Swarm *s) {
    float lowest = INFINITY;
#pragma omp simd reduction(min : lowest)
    for (int p = 0; p < LANES; p++) {
        s->gains[p] = (s->cost[p] < s->best_cost[p]) & (p < PARTICLES);
        s->best_cost[p] = s->gains[p] ? s->cost[p] : s->best_cost[p];
        lowest = s->best_cost[p] < lowest ? s->best_cost[p] : lowest;
        s->cost[p] = 0;
    }
    int leader = 0;
    while (s->best_cost[leader] != lowest) leader++;
    for (int d = 0; d < DIMS; d++)
        s->leader[d] = s->gains[leader] ? s->x[d][leader] : s->best_x[d][leader];
    return lowest;
}

static float fly(Swarm *restrict s, uint32_t key, int n_iter, float bound, float w, float c) {
    for (int p = 0; p < LANES; p++) s->cost[p] = 0, s->best_cost[p] = INFINITY;
    for (int d = 0; d < DIMS; d++)
        for (int p = 0; p < LANES; p++) {
            float start = fraction(mix((d * LANES + p) * GOLDEN + key, key) >> 16);
            s->x[d][p] = s->best_x[d][p] = bound * (2 * start - 1);
            s->v[d][p] = 0;
            s->cost[p] += term(s, d, p);
        }
    for (int iteration = 0; iteration < n_iter; iteration++) {
        remember(s);
        uint32_t offset = mix(key + (iteration + 1) * GOLDEN, 0), salt = mix(key ^ offset, 0);
        for (int d = 0; d < DIMS; d++) {
            float leader = s->leader[d];
#pragma omp simd
            for (int p = 0; p < LANES; p++) {
                uint32_t bits = mix((d * LANES + p) * GOLDEN + offset, salt);
                float x = s->x[d][p], kept = s->best_x[d][p], best = s->gains[p] ? x : kept;
                float v = w * s->v[d][p] + c * fraction(bits >> 16) * (best - x)
                        + c * fraction(bits & 0xFFFF) * (leader - x);
                v = clamp(v, 2 * bound);
                s->best_x[d][p] = best;
                s->v[d][p] = v;
                s->x[d][p] = clamp(x + v, bound);
                s->cost[p] += term(s, d, p);
            }
        }
    }
    return remember(s);
}

void run(int seed, int n_swarms, int n_iter, float bound, float w, float c, float *costs) {
#pragma omp parallel
    {
        Swarm *swarm = aligned_alloc(64, sizeof(Swarm));
#pragma omp for schedule(dynamic, 8)
        for (int i = 0; i < n_swarms; i++)
            costs[i] = fly(swarm, mix(mix(seed + 1, 0) + i * GOLDEN, 0), n_iter, bound, w, c);
        free(swarm);
    }
}
