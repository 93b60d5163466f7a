/* `lzss-max`: the cheapest path through all matches, in the format of `lzss`. */
#include <stdlib.h>

#include "lzss.h"
#include "matches.h"

/* Prices are in quarters of a byte. The tolls stand for decoding time: a sequence must save more
 * than its toll to be worth having. */
enum {
    BYTE = 4,
    SEQUENCE_TOLL = 3,
    SLOW_PATH_TOLL = 3, /* a distance that is far, or too short for plain wide copies */
};

/* The cheapest known way to reach a position. */
typedef struct {
    uint32_t price;
    uint32_t length;   /* of the match that ends here, or of the run of literals so far */
    uint32_t distance; /* 0 for literals */
    uint32_t next;     /* once the path is chosen: where its next match ends */
} step;

CFS_INLINE void offer(step *to, uint32_t price, size_t length, size_t distance)
{
    if (price < to->price)
        *to = (step){.price = price, .length = (uint32_t)length, .distance = (uint32_t)distance};
}

/* Offer the match at `here` at each length from `shortest` to `longest`. */
CFS_INLINE void offer_match(step *here, size_t shortest, size_t longest, size_t distance)
{
    uint32_t price = here->price + LZSS_WORD_BYTES * BYTE + SEQUENCE_TOLL;
    if (distance >= LZSS_NEAR)
        price += LZSS_WIDE_BYTES * BYTE + SLOW_PATH_TOLL;
    else if (distance < COPY_STEP)
        price += SLOW_PATH_TOLL;
    for (size_t length = shortest; length <= longest; length++) {
        size_t extension = lzss_extension_size(length - LZSS_MIN_MATCH, LZSS_LENGTH_FULL);
        offer(here + length, price + (uint32_t)extension * BYTE, length, distance);
    }
}

/* Fill `steps` for the finder's chunk, which follows `run` literals. */
static void find_path(const match_finder *finder, step *steps, size_t run, size_t run_full)
{
    size_t size = finder->end - finder->start;
    steps[0] = (step){.length = (uint32_t)run};
    for (size_t at = 1; at <= size; at++)
        steps[at].price = UINT32_MAX;
    for (size_t at = 0; at < size;) {
        step *here = steps + at;
        const lz_match *first = matches_at(finder, finder->start + at);
        const lz_match *match = matches_at(finder, finder->start + at + 1);
        size_t longest = match > first ? min_size(match[-1].length, size - at) : 0;
        if (longest >= LZ_LONG_MATCH) {
            offer_match(here, longest, longest, match[-1].distance);
            at += longest;
            continue;
        }
        run = here->distance ? 1 : here->length + 1;
        size_t growth = lzss_extension_size(run, run_full) - lzss_extension_size(run - 1, run_full);
        offer(here + 1, here->price + (uint32_t)(1 + growth) * BYTE, run, 0);
        while (match-- > first) { /* the longest near match serves for all shorter ones */
            offer_match(here, LZSS_MIN_MATCH, min_size(match->length, longest), match->distance);
            if (match->distance < LZSS_NEAR)
                break;
        }
        at++;
    }
}

/* Write the chunk's matches; `*anchor` is where the literals not yet written start. */
static bool put_path(const match_finder *finder, step *steps, lzss_writer *out, size_t *anchor)
{
    uint32_t next = 0;
    for (size_t at = finder->end - finder->start; at;) {
        if (steps[at].distance) {
            steps[at].next = next;
            next = (uint32_t)at;
        }
        at -= min_size(steps[at].length, at);
    }
    for (; next; next = steps[next].next) {
        size_t end = finder->start + next, length = steps[next].length;
        if (!lzss_put(out, finder->trees.bytes + *anchor, end - length - *anchor, length,
                      steps[next].distance))
            return false;
        *anchor = end;
    }
    return true;
}

static ptrdiff_t encode_chunks(match_finder *finder, step *steps, uint8_t *dst, size_t capacity)
{
    lzss_writer out = {dst, dst + capacity, lzss_run_bits(finder->trees.size, finder->dictionary)};
    size_t anchor = 0;
    while (finder_advance(finder)) {
        find_path(finder, steps, finder->start - anchor, lzss_run_full(out.run_bits));
        if (!put_path(finder, steps, &out, &anchor))
            return CFS_NO_ROOM;
    }
    return lzss_finish(out, finder->trees.bytes + anchor, finder->trees.size - anchor, dst, capacity);
}

static ptrdiff_t encode(const uint8_t *src, size_t size, uint8_t *dst, size_t capacity, const int *options,
                        void *primed)
{
    (void)options;
    match_finder finder;
    step *steps = malloc((min_size(size, LZ_CHUNK) + 1) * sizeof *steps);
    bool ready = finder_open(&finder, src, size, primed) && steps;
    ptrdiff_t length = ready ? encode_chunks(&finder, steps, dst, capacity) : CFS_NO_MEMORY;
    finder_close(&finder);
    free(steps);
    return length;
}

static int decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, void *primed)
{
    const lz_primer *primer = primed;
    return lzss_decode(src, length, dst, size, primer ? primer->dictionary : (lz_dictionary){0});
}

static void *prime(const uint8_t *dictionary, size_t size)
{
    lz_primer *primer = malloc(sizeof *primer);
    if (primer)
        lz_primer_init(primer, dictionary, size);
    return primer;
}

static void release(void *primed)
{
    lz_primer_destroy(primed);
    free(primed);
}

const cfs_kernel cfs_lzss_max = {
    .name = "lzss-max",
    .id = 2,
    .summary = "the lzss format with an optimal parse: denser at no cost to reads",
    .encode = encode,
    .decode = decode,
    .prime = prime,
    .release = release,
};
