#include "picture_fit.h"

#include "layout.h"

enum {
    WEIGHT_PROBES = 600,
    REFINEMENTS = 3,           /* of a linear predictor */
    SWEEPS = 40,               /* to solve for each */
    PALETTE_BITS_A_VALUE = 24, /* what a palette must save: far more than it takes, as it bends the scale */
};

/* If the samples leave gaps between the values that they take, as after scaling, number those values.
 * Returns false when out of memory. */
static bool fit_palette(picture *self)
{
    size_t values = (size_t)1 << 8 * self->format.width, count = self->planes[0].count, used = 0;
    uint32_t *tallies = calloc(values, sizeof *tallies);
    if (!tallies)
        return false;
    for (size_t channel = 0; channel < self->format.channels; channel++)
        for (size_t i = 0; i < count; i++)
            tallies[self->planes[channel].pixels[i]]++;
    for (size_t value = 0; value < values; value++)
        if (tallies[value])
            self->palette[used++] = (uint16_t)value;

    uint64_t saved = 0;
    for (size_t i = 1; i + 1 < used; i++)
        saved += (uint64_t)tallies[self->palette[i]] *
                 (log_cost(self->palette[i + 1] - self->palette[i - 1]) - COST_BIT);
    if ((used == 2 && count > values) || saved > used * PALETTE_BITS_A_VALUE * COST_BIT) {
        self->palette_size = used;
        for (size_t i = 0; i < used; i++)
            tallies[self->palette[i]] = (uint32_t)i;
        for (size_t channel = 0; channel < self->format.channels; channel++)
            for (uint16_t *x = self->planes[channel].pixels, *end = x + count; x < end; x++)
                *x = (uint16_t)tallies[*x];
    }
    free(tallies);
    return true;
}

static uint32_t cost_of_weights(const picture *self, size_t channel, const int *weights)
{
    const plane *own = &self->planes[channel];
    const uint16_t *one = self->planes[channel - 1].pixels,
                   *two = self->planes[channel - 1 - (channel > 1)].pixels;
    uint32_t cost = 0;
    for (size_t i = 0; own->count > 1 && i < WEIGHT_PROBES; i++) {
        size_t at = 1 + probe_at(i, own->count - 1),
               places[] = {at, at - 1, at >= own->row ? at - own->row : at - 1};
        int left[3];
        for (size_t j = 0; j < 3; j++)
            left[j] = (uint16_t)(own->pixels[places[j]] - borrowed(weights, one[places[j]], two[places[j]]));
        cost += error_cost(2 * left[0] - left[1] - left[2]);
    }
    return cost;
}

static void fit_weights(picture *self, size_t channel)
{
    int *best = self->weights[channel], most = LEAST_WEIGHT + (1 << WEIGHT_BITS) - 1;
    uint32_t least = cost_of_weights(self, channel, best);
    for (int one = 0; one <= most; one++)
        for (int two = channel > 1 ? -one / 2 : 0; two <= (channel > 1 ? most - one : 0); two++) {
            uint32_t cost = cost_of_weights(self, channel, (int[]){one, two});
            if (cost < least)
                least = cost, best[0] = one, best[1] = two;
        }
}

/* A pixel and its neighbours, all less W. */
typedef struct {
    int pixel, around[TAPS];
} probe;

static uint32_t cost_of_taps(const probe *probes, const int *taps)
{
    uint32_t cost = 0;
    for (const probe *p = probes; p < probes + PICTURE_PROBES; p++) {
        int sum = 0;
        for (int i = 0; i < TAPS; i++)
            sum += taps[i] * p->around[i];
        cost += miss_cost(p->pixel - rounded(sum));
    }
    return cost;
}

/* Solve the normal equations by Gauss and Seidel's sweeps. Each probe is weighed by the inverse of its
 * error's square under the taps so far, or a few edges would outvote the rest of the picture. */
static void refine_taps(const probe *probes, double *taps)
{
    double products[TAPS][TAPS + 1] = {0};
    for (const probe *p = probes; p < probes + PICTURE_PROBES; p++) {
        double error = p->pixel, spread = 0;
        for (int i = 0; i < TAPS; i++)
            error -= taps[i] * p->around[i], spread += abs(p->around[i]);
        double weight = 1 / (2 + error * error + spread * spread / 64);
        for (int i = 0; i < TAPS; i++) {
            for (int j = 0; j < TAPS; j++)
                products[i][j] += weight * p->around[i] * p->around[j];
            products[i][TAPS] += weight * p->around[i] * p->pixel;
        }
    }
    for (int sweep = 0; sweep < SWEEPS; sweep++)
        for (int i = 0; i < TAPS; i++) {
            double rest = products[i][TAPS];
            for (int j = 0; j < TAPS; j++)
                rest -= products[i][j] * taps[j];
            taps[i] += rest / (products[i][i] + 1);
        }
}

/* Returns the cost of the probes with the predictor that it chose. */
static uint32_t fit_predictor(plane *p)
{
    probe probes[PICTURE_PROBES];
    uint32_t by_median = 0;
    for (size_t i = 0; i < PICTURE_PROBES; i++) {
        size_t at = probe_at(i, p->count);
        neighbours near = neighbours_of(p, at, at >= first_below(p));
        int w = near.w;
        probes[i] =
            (probe){p->pixels[at] - w, {near.n - w, near.nw - w, near.ne - w, near.ww - w, near.nn - w}};
        by_median += miss_cost(p->pixels[at] - predict_median(near));
    }
    double taps[TAPS] = {0.75, -0.5};
    for (int round = 0; round < REFINEMENTS; round++)
        refine_taps(probes, taps);
    for (int i = 0; i < TAPS; i++) {
        double tap = taps[i] * WHOLE;
        p->predictor.taps[i] = tap > MOST_TAP    ? MOST_TAP
                               : tap > LEAST_TAP ? (int)(tap - LEAST_TAP + 0.5) + LEAST_TAP
                                                 : LEAST_TAP;
    }
    p->predictor.is_median = by_median <= cost_of_taps(probes, p->predictor.taps);
    uint32_t cost = 0;
    for (size_t i = 0; i < PICTURE_PROBES; i++) {
        size_t at = probe_at(i, p->count);
        cost += error_cost((int16_t)(p->pixels[at] - predict_at(p, at, at >= first_below(p))));
    }
    return cost;
}

/* Fit a picture whose format is set, and set `cost` to about what it will take. Returns as picture_fit. */
static bool fit_format(picture *self, const uint8_t *src, size_t size, uint64_t *cost)
{
    if (!find_layout(self, src, size) || !picture_allocate(self, size))
        return false;
    picture_split(self, src, size);
    if (!fit_palette(self))
        return false;
    for (size_t channel = 1; channel < self->format.channels; channel++)
        fit_weights(self, channel);
    picture_subtract(self);
    *cost = 0;
    for (size_t channel = 0; channel < self->format.channels; channel++)
        *cost += (uint64_t)fit_predictor(&self->planes[channel]) * self->planes[channel].count;
    return true;
}

bool picture_fit(picture *self, const uint8_t *src, size_t size)
{
    sample_format guesses[MAX_GUESSES];
    size_t count = guess_sample_formats(src, size, PICTURE_MAX_WIDTH, MAX_PLANES, guesses);
    uint64_t least = UINT64_MAX, cost;
    *self = (picture){0};
    for (size_t i = 0; i < count; i++) {
        picture trial = {.format = guesses[i]};
        if (!fit_format(&trial, src, size, &cost)) {
            picture_free(&trial);
            picture_free(self);
            return false;
        }
        picture_free(cost < least ? self : &trial);
        if (cost < least)
            least = cost, *self = trial;
    }
    return true;
}
