#include "lpc.h"

enum {
    MAX_PRECISION = 20,
    MAX_WEIGHT = 1 << 30,
    /* A weight must save this many bits in 1,024 samples beyond its own size, as it slows every read. */
    BITS_FOR_TIME = 2,
};

/* log2(value) to within 0.01, for value > 0, with no need of the maths library. */
static double rough_log2(double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    double fraction = (double)low_bits(bits, 52) * 0x1p-52;
    return (double)(bits >> 52) - 1023 + fraction + 0.346 * fraction * (1 - fraction);
}

/* Set sums[lag] for each lag up to LPC_MAX_ORDER, with the first and last quarters faded in and out. */
static void autocorrelate(const int32_t *x, size_t count, double *sums)
{
    enum { LANES = 8 }; /* separate sums, which the compiler may keep in vectors */
    double faded[LPC_MAX_SAMPLES + LPC_MAX_ORDER + LANES], step = 4.0 / (double)count;
    for (size_t i = 0; i < count; i++)
        faded[i] = x[i];
    for (size_t i = 0; i < count / 4; i++) {
        double t = ((double)i + 0.5) * step, gain = t * t * (3 - 2 * t);
        faded[i] *= gain;
        faded[count - 1 - i] *= gain;
    }
    memset(faded + count, 0, (LPC_MAX_ORDER + LANES) * sizeof *faded);
    for (size_t lag = 0; lag <= LPC_MAX_ORDER; lag++) {
        double lanes[LANES] = {0};
        for (const double *at = faded; at < faded + count; at += LANES)
            for (size_t lane = 0; lane < LANES; lane++)
                lanes[lane] += at[lane] * at[lane + lag];
        sums[lag] = 0;
        for (size_t lane = 0; lane < LANES; lane++)
            sums[lag] += lanes[lane];
    }
}

/* The precision at which another bit for each weight would cost as much as it saves in rounding noise. */
static unsigned precision_for(size_t count, double gain)
{
    double bits = rough_log2((double)count * gain / 12) / 2;
    return bits < 2 ? 2 : bits > MAX_PRECISION ? MAX_PRECISION : (unsigned)bits;
}

/* Round the weights, carrying each one's error to the next so that their sum stays right. */
static void quantise(const double *weights, lpc_filter *filter)
{
    double carried = 0;
    for (unsigned i = 0; i < filter->order; i++) {
        double exact = weights[i] * (1 << filter->precision) + carried;
        if (!(exact > -MAX_WEIGHT && exact < MAX_WEIGHT))
            exact = 0;
        filter->weights[i] = (int32_t)(exact + (exact < 0 ? -0.5 : 0.5));
        carried = exact - filter->weights[i];
    }
}

/* About what `count` errors take whose squares sum to `energy`. Rice's code spends at least a bit on each. */
static double bits_of_errors(size_t count, double energy)
{
    return (double)count * (rough_log2(energy / (double)count + 0.1) / 2 + 2.3);
}

/* Levinson and Durbin's recursion gives the best weights of each order from those of the one before. */
double lpc_fit(const int32_t *x, size_t count, lpc_filter *filter)
{
    double sums[LPC_MAX_ORDER + 1], weights[LPC_MAX_ORDER], before[LPC_MAX_ORDER], best[LPC_MAX_ORDER];
    autocorrelate(x, count, sums);
    *filter = (lpc_filter){0};
    if (sums[0] <= 0)
        return 0;
    double energy = sums[0], least = bits_of_errors(count, energy);
    for (unsigned last = 0; last < LPC_MAX_ORDER; last++) {
        double reflection = sums[last + 1];
        for (unsigned i = 0; i < last; i++)
            reflection -= (before[i] = weights[i]) * sums[last - i];
        reflection /= energy;
        for (unsigned i = 0; i < last; i++)
            weights[i] -= reflection * before[last - 1 - i];
        weights[last] = reflection;
        energy *= 1 - reflection * reflection;
        if (!(energy > 0))
            break;
        unsigned precision = precision_for(count, sums[0] / energy);
        double bits_a_weight = precision + 1 + BITS_FOR_TIME * (double)count / 1024;
        double bits = bits_of_errors(count, energy) + (last + 1) * bits_a_weight;
        if (bits < least) {
            least = bits;
            *filter = (lpc_filter){.order = last + 1, .precision = precision};
            memcpy(best, weights, filter->order * sizeof *best);
        }
    }
    quantise(best, filter);
    return least;
}

/* `order` and `restoring` are constants, so that the inner loop unrolls. */
CFS_INLINE void run_filter(const lpc_filter *filter, int order, bool restoring, const int32_t *x,
                           size_t count, int32_t *out)
{
    int64_t weights[LPC_MAX_ORDER], latest = x[-1];
    unsigned precision = filter->precision;
    for (int i = 0; i < order; i++)
        weights[i] = filter->weights[i];
    for (const int32_t *end = x + count; x < end; x++) {
        uint64_t sum = (uint64_t)1 << precision >> 1;
#pragma GCC unroll 32
        for (int i = order - 1; i > 0; i--)
            sum += (uint64_t)(weights[i] * x[-1 - i]);
        /* The latest sample comes last and from a register: the next one waits for nothing else. */
        uint32_t predicted = (uint32_t)((sum + (uint64_t)(weights[0] * latest)) >> precision);
        int32_t result = (int32_t)(restoring ? (uint32_t)*x + predicted : (uint32_t)*x - predicted);
        latest = restoring ? result : *x;
        *out++ = result;
    }
}

CFS_INLINE void run_unrolled(const lpc_filter *filter, bool restoring, const int32_t *x, size_t count,
                             int32_t *out)
{
#define STEPS(steps)                                                                                         \
    case steps: run_filter(filter, steps * LPC_UNROLL, restoring, x, count, out); break;
    switch ((filter->order + LPC_UNROLL - 1) / LPC_UNROLL) {
        STEPS(1)
        STEPS(2)
        STEPS(3)
        STEPS(4)
        STEPS(5)
        STEPS(6)
        STEPS(7)
        STEPS(8)
    default: memmove(out, x, count * sizeof *x);
    }
#undef STEPS
}

void lpc_errors(const lpc_filter *filter, const int32_t *x, size_t count, int32_t *errors)
{
    run_unrolled(filter, false, x, count, errors);
}

void lpc_restore(const lpc_filter *filter, int32_t *x, size_t count)
{
    run_unrolled(filter, true, x, count, x);
}
