/* LZB: LZSS whose distances widen as the window fills and whose lengths are in Elias's gamma code.
 * Bell, Witten and Cleary, "Modeling for Text Compression", section 3.4.4. */
#include "matcher.h"

enum { WINDOW_BITS, LENGTH_BITS };

#define SORTED_LENGTH 256 /* the trees compare this much; a match as long is extended afterwards */

static uint32_t window(const paper_job *job)
{
    return 1u << job->options[WINDOW_BITS];
}

static unsigned distance_bits(const paper_job *job, uint32_t at)
{
    return ceil_log2(smaller(at, window(job)));
}

/* The shortest match whose literals would cost more than a pointer with a length of LENGTH_BITS. */
static uint32_t shortest_match(const paper_job *job, unsigned literal_bits)
{
    uint32_t even = (uint32_t)(job->options[WINDOW_BITS] + job->options[LENGTH_BITS]) / (1 + literal_bits);
    return even ? even + 1 : 2;
}

static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)
{
    unsigned literal_bits = byte_width(src, job->size);
    uint32_t min_match = shortest_match(job, literal_bits);
    matcher m = matcher_for(job, window(job), SORTED_LENGTH);
    if (job->out_of_memory)
        return CFS_NO_MEMORY;
    matcher_start(&m, src, job->size);
    bit_writer out = bit_writer_at(dst, capacity);
    bits_put(&out, literal_bits - 7, 1);
    for (uint32_t at = 0; at < job->size && !bits_overflowed(&out);) {
        match found = match_at(&m, at);
        bits_put(&out, found.length >= min_match, 1);
        if (found.length < min_match) {
            bits_put(&out, src[at++], literal_bits);
            continue;
        }
        uint32_t length = common_prefix(src + found.from, src + at, found.length, job->size - at);
        bits_put(&out, at - found.from - 1, distance_bits(job, at));
        put_gamma(&out, length - min_match + 1);
        at += length;
    }
    return bits_finish(&out);
}

static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    bit_reader in = bit_reader_at(src, length);
    unsigned literal_bits = 7 + bits_get(&in, 1);
    uint32_t min_match = shortest_match(job, literal_bits);
    for (uint32_t at = 0; at < job->size && !bits_overran(&in);) {
        if (!bits_get(&in, 1)) {
            dst[at++] = (uint8_t)bits_get(&in, literal_bits);
            continue;
        }
        uint32_t distance = bits_get(&in, distance_bits(job, at)) + 1;
        uint64_t copied = (uint64_t)get_gamma(&in) + min_match - 1;
        if (distance > at || !copy_phrase(dst, job->size, at, at - distance, copied))
            return CFS_MALFORMED;
        at += (uint32_t)copied;
    }
    return expect_end(&in);
}

PAPER_KERNEL(cfs_paper_lzb, 0, .name = "lzb", .id = 36,
             .summary = "LZSS with growing distances and gamma-coded lengths (Bell)",
             .options = {[WINDOW_BITS] = {"window_bits", 13, 1, 22},
                         [LENGTH_BITS] = {"length_bits", 4, 0, 32}});
