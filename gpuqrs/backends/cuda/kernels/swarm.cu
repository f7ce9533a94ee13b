// Population optimisers, one block a run. cpu/swarm.py makes the same moves from the same random numbers, and
// cites the equations.

enum Move { FORAGE, SOMERSAULT, EMPLOY, ONLOOK, POLLINATE };

#define PI 3.141592653589793
#define INFINITE ((double)__int_as_float(0x7f800000))
#define SCALAR_DRAWS 8
#define LANES 4  // threads that share one individual's cost

// One run's share of the arrays. `plan` is four settings, then the lower and the upper bounds.
struct Run {
    i64 population, dimensions, steps;
    u64 key;
    const double *settings, *lower, *upper;
    double *x, *trial, *cost, *tried, *best, *curve;
    int *stalls, *rival;
};

#define RUN_PARAMETERS                                                                                      \
    i64 population, i64 dimensions, i64 steps, const u64 *keys, const double *plan, double *x, double *trial, \
        double *cost, double *tried, double *best, double *curve, int *stalls, int *rival

#define THIS_RUN                                                                                            \
    Run{population, dimensions, steps, keys[blockIdx.x], plan, plan + 4, plan + 4 + dimensions,             \
        x + blockIdx.x * population * dimensions, trial + blockIdx.x * population * dimensions,             \
        cost + blockIdx.x * population, tried + blockIdx.x * population, best + blockIdx.x * dimensions,    \
        curve + blockIdx.x * steps, stalls + blockIdx.x * population, rival + blockIdx.x * population}

__device__ u64 mix(u64 key, i64 counter) {
    u64 z = key + (u64)(counter + 1) * 0x9E3779B97F4A7C15ULL;
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL;
    return z ^ (z >> 31);
}

__device__ double uniform(u64 key, i64 draw) { return ((double)(mix(key, draw) >> 12) + 0.5) / 4503599627370496.0; }

__device__ i64 other(u64 key, i64 draw, i64 own, i64 population) {
    return (own + 1 + (i64)(uniform(key, draw) * (population - 1))) % population;
}

__device__ double levy(u64 key, i64 draw, double exponent, double sigma) {
    double radius = sqrt(-2 * log(uniform(key, draw))), angle = 2 * PI * uniform(key, draw + 1);
    return sigma * radius * cos(angle) / pow(fabs(radius * sin(angle)), 1 / exponent);
}

__device__ double fitness(double cost) { return cost >= 0 ? 1 / (1 + cost) : 1 - cost; }

__device__ i64 roulette(const Run& run, i64 own, double share) {
    double total = 0, sum = 0;
    for (i64 j = 0; j < run.population; j++) total += fitness(run.cost[j]);
    if (!(total > 0)) return own;
    for (i64 j = 0; j < run.population; j++)
        if ((sum += fitness(run.cost[j])) >= share * total) return j;
    return run.population - 1;
}

__device__ double anywhere(const Run& run, i64 d, double share) {
    return run.lower[d] + share * (run.upper[d] - run.lower[d]);
}

__device__ void propose_one(const Run& run, i64 move, i64 step, i64 i) {
    const i64 n = run.dimensions;
    const u64 key = mix(mix(run.key, step), i);
    const double *own = run.x + i * n, *best = run.best, *settings = run.settings;
    const double progress = (double)step / run.steps, first = uniform(key, 0);
    double* trial = run.trial + i * n;
    run.rival[i] = (int)i;
    if (step == 0 || (move == EMPLOY && run.stalls[i] > settings[0])) {
        run.rival[i] = -1;
        for (i64 d = 0; d < n; d++) trial[d] = anywhere(run, d, uniform(key, SCALAR_DRAWS + d));
    } else if (move == FORAGE && first < 0.5) {
        double r1 = uniform(key, 1), beta = 2 * exp(r1 * (1 - progress)) * sin(2 * PI * r1);
        bool explore = progress < uniform(key, 2);
        for (i64 d = 0; d < n; d++) {
            double centre = explore ? anywhere(run, d, uniform(key, SCALAR_DRAWS + n + d)) : best[d];
            double ahead = i ? own[d - n] : centre;
            trial[d] = centre + uniform(key, SCALAR_DRAWS + d) * (ahead - own[d]) + beta * (centre - own[d]);
        }
    } else if (move == FORAGE) {
        for (i64 d = 0; d < n; d++) {
            double r = uniform(key, SCALAR_DRAWS + d), ahead = i ? own[d - n] : best[d];
            trial[d] = own[d] + r * (ahead - own[d]) + 2 * r * sqrt(-log(r)) * (best[d] - own[d]);
        }
    } else if (move == SOMERSAULT) {
        for (i64 d = 0; d < n; d++) trial[d] = own[d] + settings[0] * (first * best[d] - uniform(key, 1) * own[d]);
    } else if (move == POLLINATE && first < settings[0]) {
        for (i64 d = 0; d < n; d++) {
            double flight = levy(key, SCALAR_DRAWS + 2 * d, settings[2], settings[3]);
            trial[d] = own[d] + settings[1] * flight * (best[d] - own[d]);
        }
    } else if (move == POLLINATE) {
        i64 j = (i64)(uniform(key, 1) * run.population), k = other(key, 2, j, run.population);
        for (i64 d = 0; d < n; d++) trial[d] = own[d] + uniform(key, 3) * (run.x[j * n + d] - run.x[k * n + d]);
    } else {
        i64 source = move == ONLOOK ? roulette(run, i, first) : i;
        i64 changed = (i64)(uniform(key, 1) * n), partner = other(key, 2, source, run.population);
        run.rival[i] = (int)source;
        for (i64 d = 0; d < n; d++) trial[d] = run.x[source * n + d];
        trial[changed] += (2 * uniform(key, 3) - 1) * (trial[changed] - run.x[partner * n + changed]);
    }
    for (i64 d = 0; d < n; d++) trial[d] = fmin(fmax(trial[d], run.lower[d]), run.upper[d]);
}

__device__ void propose_all(const Run& run, i64 move, i64 step) {
    for (i64 i = threadIdx.x; i < run.population; i += BLOCK) propose_one(run, move, step, i);
}

__device__ double cost_of(const Run& run, i64 i) { return run.tried[i] == run.tried[i] ? run.tried[i] : INFINITE; }

// Each thread owns some individuals, and meets their rivals in order. The last also keeps the run's best.
__device__ void select_all(const Run& run, i64 move, i64 step, bool greedy) {
    const i64 n = run.dimensions;
    for (i64 j = threadIdx.x; j < run.population; j += BLOCK) {
        for (i64 i = move == ONLOOK ? 0 : j; i < (move == ONLOOK ? run.population : j + 1); i++) {
            if (j != (run.rival[i] < 0 ? i : run.rival[i])) continue;
            bool wins = run.rival[i] < 0 || !greedy || cost_of(run, i) < run.cost[j];
            run.stalls[j] = wins ? 0 : run.stalls[j] + 1;
            if (!wins) continue;
            run.cost[j] = cost_of(run, i);
            for (i64 d = 0; d < n; d++) run.x[j * n + d] = run.trial[i * n + d];
        }
    }
    if (threadIdx.x != BLOCK - 1) return;
    double record = step ? run.curve[step - 1] : INFINITE;
    i64 winner = step ? -1 : 0;
    for (i64 i = 0; i < run.population; i++)
        if (cost_of(run, i) < record) record = cost_of(run, winner = i);
    run.curve[step] = record;
    for (i64 d = 0; winner >= 0 && d < n; d++) run.best[d] = run.trial[winner * n + d];
}

KERNEL propose(RUN_PARAMETERS, i64 move, i64 step) { propose_all(THIS_RUN, move, step); }

KERNEL survive(RUN_PARAMETERS, i64 move, i64 step, i64 greedy) { select_all(THIS_RUN, move, step, greedy); }

// Steps `first` to `last` of a run on the filter design cost: move, cost and selection in one launch.
KERNEL search_cosine_fit(RUN_PARAMETERS, const i64* moves, i64 cycle, i64 greedy, const float* basis,
                         const float* target, i64 points, double weight, i64 first, i64 last) {
    __shared__ float worst[BLOCK], squares[BLOCK], negative[BLOCK];
    const Run run = THIS_RUN;
    const int t = threadIdx.x, lane = t % LANES;
    for (i64 step = first; step < last; step++) {
        i64 move = moves[(step + cycle - 1) % cycle];
        propose_all(run, move, step);
        __syncthreads();
        for (i64 group = 0; group < population; group += BLOCK / LANES) {
            i64 i = group + t / LANES;
            float top = 0, sum = 0, below = 0, h[64];  // an order of 126 has 64 coefficients
            for (i64 d = 0; i < population && d < dimensions; d++) h[d] = (float)run.trial[i * dimensions + d];
            for (i64 k = lane; i < population && k < points; k += LANES) {
                float g = 0;
                for (i64 d = 0; d < dimensions; d++) g += h[d] * basis[d * points + k];
                float error = fabsf(fabsf(g) - target[k]);
                top = fmaxf(top, error), sum += error * error, below += g < 0;
            }
            worst[t] = top, squares[t] = sum, negative[t] = below;
            __syncthreads();
            if (lane == 0 && i < population) {
                for (int k = 1; k < LANES; k++)
                    top = fmaxf(top, worst[t + k]), sum += squares[t + k], below += negative[t + k];
                run.tried[i] = weight * top + (1 - weight) * sum + weight * PI * below;
            }
            __syncthreads();
        }
        select_all(run, move, step, greedy);
        __syncthreads();
    }
}
