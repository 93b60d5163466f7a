/* The match models of `mix`: each follows an earlier place in the text that seems to be repeating. */
#ifndef CFS_MODEL_MIX_MATCH_H
#define CFS_MODEL_MIX_MATCH_H

#include "mix_contexts.h"

#define MATCH_CHECKED 16 /* how far back a candidate is compared, which bounds the work for a byte */
#define MATCH_PATIENCE 8 /* misses that a match outlives: an edited copy soon agrees again */

/* The bytes that each model hashes to find a candidate, and how many must then prove equal. */
static const struct {
    int hashed;
    unsigned least;
} match_rules[MATCHES] = {{8, 6}, {5, 4}};

typedef struct {
    uint32_t position; /* in the text, of the expected byte; 0 for none */
    uint32_t length;   /* bytes that have agreed since the last miss */
    uint32_t misses;
    uint8_t expected;
    uint8_t level; /* how far to trust it, below MATCH_LEVELS; 0 for no match */
} mix_match;

ALWAYS_INLINE uint32_t *match_slot(const mix_model *model, const mix_past *past, int which)
{
    uint32_t hash = hash_bytes(past->bytes, match_rules[which].hashed);
    return &model->positions[which][hash >> model->position_shift];
}

/* How many bytes before `position` equal the latest ones; 0 too near the start of either buffer. */
ALWAYS_INLINE unsigned match_length(const mix_model *model, const uint8_t *block, const mix_past *past,
                                    uint32_t position)
{
    bool early = position <= model->dictionary_size;
    const uint8_t *text = early ? model->dictionary : block;
    size_t end = early ? position : position - model->dictionary_size;
    if (end < MATCH_CHECKED)
        return 0;
    uint64_t near = __builtin_bswap64(load_le64(text + end - 8)) ^ past->bytes;
    uint64_t far = __builtin_bswap64(load_le64(text + end - 16)) ^ past->older;
    if (near)
        return (unsigned)__builtin_ctzll(near) / 8;
    return far ? 8 + (unsigned)__builtin_ctzll(far) / 8 : MATCH_CHECKED;
}

/* Levels 1 to 8 are for a match recovering from a miss, and 9 to 15 for one that is running. */
ALWAYS_INLINE uint8_t match_level(const mix_match *match)
{
    unsigned n = match->length;
    if (match->misses && n < MATCH_CHECKED)
        return (uint8_t)(1 + (n > 0) + (n > 2) + (n > 7) + 4 * (match->misses > 1));
    return (uint8_t)(9 + (n > 5) + (n > 8) + (n > 15) + (n > 23) + (n > 39) + (n > 100));
}

/* Move on to predict block[at], at >= 1, changing to the latest candidate if that is longer. */
ALWAYS_INLINE void match_advance(mix_match *match, int which, const mix_model *model, const mix_past *past,
                                 const uint8_t *block, size_t at)
{
    if (match->position) {
        bool hit = match->expected == (uint8_t)past->bytes;
        match->length = hit ? match->length + 1 : 0;
        match->misses += !hit;
        match->position = match->misses > MATCH_PATIENCE ? 0 : match->position + 1;
    }
    uint32_t *slot = match_slot(model, past, which), candidate = *slot, start = model->dictionary_size;
    *slot = start + (uint32_t)at;
    if (match->length < MATCH_CHECKED && candidate != match->position) {
        unsigned length = match_length(model, block, past, candidate);
        if (length >= match_rules[which].least && length > match->length)
            *match = (mix_match){.position = candidate, .length = length};
    }
    if (!match->position) {
        *match = (mix_match){0};
        return;
    }
    uint32_t position = match->position;
    match->expected = position < start ? model->dictionary[position] : block[position - start];
    match->level = match_level(match);
}

#endif
