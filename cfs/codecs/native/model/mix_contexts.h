/* What `mix` makes of the bytes so far: the contexts in which it predicts the next one. */
#ifndef CFS_MODEL_MIX_CONTEXTS_H
#define CFS_MODEL_MIX_CONTEXTS_H

#include <stdlib.h>

#include "mix_model.h"

#define NESTING 16 /* open brackets that are remembered */

typedef struct {
    uint32_t start, indent;
    uint32_t name; /* a hash of its first name */
    uint8_t first; /* its first byte after the indent, or 0 */
} text_line;

/* A word is letters, with case ignored and a break in camelCase. A name has digits and `_` too. */
typedef struct {
    uint32_t word, last_word, name; /* hashes; the word and name so far are 0 between them */
    uint32_t shape;                 /* the latest bytes, a run of name, digits or spaces being one */
    text_line line, above;          /* `above` skips blank lines, and its name takes in its last byte */
    uint8_t brackets[NESTING];
    unsigned depth;
} text_past;

typedef struct {
    uint64_t bytes, older; /* the last sixteen, the latest lowest */
    text_past text;
} mix_past;

typedef struct {
    uint32_t hashes[LANES]; /* the first HASHED; the rest only fill the vector */
    uint8_t direct;         /* the direct lane's context */
    uint8_t previous, kind; /* these two choose weight sets */
} mix_contexts;

ALWAYS_INLINE uint32_t join(uint32_t hash, uint32_t value)
{
    hash = (hash + value + 1) * GOLDEN;
    return hash ^ hash >> 15;
}

/* A hash of the last `count` bytes, 1 to 8. */
ALWAYS_INLINE uint32_t hash_bytes(uint64_t bytes, int count)
{
    return (uint32_t)((bytes & UINT64_MAX >> (64 - 8 * count)) * GOLDEN_64 >> 32);
}

/* The byte `distance` before block[at]; 0 if that is before the block, or not before `at`. */
ALWAYS_INLINE uint32_t behind(const uint8_t *block, size_t at, size_t distance)
{
    return distance - 1 < at ? block[at - distance] : 0;
}

ALWAYS_INLINE void follow_words(text_past *text, uint8_t previous, uint8_t byte)
{
    bool letter = (unsigned)(byte | 0x20) - 'a' < 26 || byte >= 0x80, digit = (unsigned)byte - '0' < 10;
    bool in_name = letter || digit || byte == '_';
    if (text->word && (!letter || (previous >= 'a' && byte < 'a'))) {
        text->last_word = text->word;
        text->word = 0;
    }
    if (letter)
        text->word = join(text->word, byte | 0x20);
    if (!in_name && !text->line.name)
        text->line.name = text->name;
    text->name = in_name ? join(text->name, byte) : 0;

    uint8_t kind = digit ? '0' : in_name ? 'a' : byte;
    if (kind != (uint8_t)text->shape || (!in_name && byte != ' '))
        text->shape = text->shape << 8 | kind;
}

ALWAYS_INLINE void follow_layout(text_past *text, uint8_t previous, uint8_t byte, uint32_t end)
{
    if (byte == '\n') {
        if (text->line.first) {
            text->above = text->line;
            text->above.name = join(text->line.name, previous);
        }
        text->line = (text_line){.start = end};
    } else if (!text->line.first) {
        if (byte == ' ' || byte == '\t')
            text->line.indent++;
        else
            text->line.first = byte;
    }
    if (byte == '(' || byte == '[' || byte == '{')
        text->brackets[++text->depth % NESTING] = byte;
    else if (byte == ')' || byte == ']' || byte == '}')
        text->brackets[text->depth-- % NESTING] = 0;
}

/* Take in `byte`, the last of the block's first `end`. */
ALWAYS_INLINE void past_add(mix_past *past, const mix_model *model, uint8_t byte, uint32_t end)
{
    uint8_t previous = (uint8_t)past->bytes;
    uint16_t *followers = &model->learned->followers[previous];
    *followers = (uint16_t)(*followers << 8 | byte);
    past->older = past->older << 8 | past->bytes >> 56;
    past->bytes = past->bytes << 8 | byte;
    follow_words(&past->text, previous, byte);
    if (model->profile == PROFILE_TEXT)
        follow_layout(&past->text, previous, byte, end);
}

ALWAYS_INLINE mix_contexts text_contexts(const mix_past *past, uint32_t followers, const uint8_t *block,
                                         size_t at)
{
    const text_past *text = &past->text;
    uint32_t four = (uint32_t)past->bytes, last = four & 0xFF;
    uint32_t column = (uint32_t)at - text->line.start, bracket = text->brackets[text->depth % NESTING];
    uint32_t above = text->above.start + column < text->line.start ? block[text->above.start + column] : 0;
    uint32_t word = join(text->word, text->word ? 0 : last);
    uint32_t statement = text->line.first
                             ? join(join(text->line.name, text->name), last)
                             : join(join(text->line.indent - text->above.indent, text->above.name), bracket);
    return (mix_contexts){
        .hashes = {last, four & 0xFFFF, four & 0xFFFFFF, four, hash_bytes(past->bytes, 5),
                   hash_bytes(past->bytes, 6), word, join(word, text->last_word),
                   (text->shape & 0xFFFF) | bracket << 16 | (uint32_t)text->line.first << 24, text->shape,
                   followers << 8 | last, above | last << 8 | at_most(column, 255) << 16, statement},
        .kind = (uint8_t)join(text->shape >> 8 & 0xFF, (text->word != 0) << 8),
    };
}

/* Mostly sparse contexts, which skip the operands and fields that vary. */
ALWAYS_INLINE mix_contexts binary_contexts(const mix_past *past, uint32_t followers)
{
    uint32_t four = (uint32_t)past->bytes, last = four & 0xFF;
    return (mix_contexts){
        .hashes = {last, four & 0xFFFF, four & 0xFFFFFF, four, hash_bytes(past->bytes, 6), 0,
                   join(past->text.word, past->text.word ? 0 : last), four & 0xFFFF00, four & 0xFF00,
                   four & 0xFFFF0000, followers << 8 | last, four & 0xF0F0F0F0, four & 0xC0C7C0FF},
        .kind = (uint8_t)(four >> 8),
    };
}

/* Tables and bitmaps: the neighbours in the rows above, named by the compass. */
ALWAYS_INLINE mix_contexts record_contexts(const mix_past *past, const uint8_t *block, size_t at,
                                           size_t period)
{
    enum { NARROW = 32 }; /* in so short a record, the place says more than the byte above */
    uint32_t four = (uint32_t)past->bytes, w = four & 0xFF, place = (uint32_t)(at % period);
    uint32_t n = behind(block, at, period), nn = behind(block, at, 2 * period);
    uint32_t ne = behind(block, at, period - 1), nw = behind(block, at, period + 1);
    uint8_t kind = (uint8_t)(period <= NARROW ? place : n);
    return (mix_contexts){
        .hashes = {w, four & 0xFFFF, four & 0xFFFFFF, place, hash_bytes(past->bytes, 6), four & 0xFFFF00,
                   n | place << 8, n | w << 8, (four & 0xFF000000) | (at & 3), w | place << 8,
                   n | ne << 8 | nw << 16 | w << 24, n | (ne & 0xE0) << 8 | nn << 16 | (w & 7) << 24,
                   n | (ne & 0xC0) << 2 | (w & 3) << 16 | (nw & 3) << 24},
        .direct = kind,
        .kind = kind,
    };
}

ALWAYS_INLINE int sample_behind(const uint8_t *block, size_t at, size_t distance)
{
    return (int)(behind(block, at, distance) | behind(block, at, distance - 1) << 8);
}

/* Rows of little-endian 16-bit samples: guesses from the neighbours, at several precisions. */
ALWAYS_INLINE mix_contexts sample_contexts(const mix_past *past, const uint8_t *block, size_t at,
                                           size_t period)
{
    size_t start = at & ~(size_t)1;
    int w = sample_behind(block, start, 2), n = sample_behind(block, start, period);
    int nw = sample_behind(block, start, period + 2), ne = sample_behind(block, start, period - 2);
    uint32_t four = (uint32_t)past->bytes, low = at & 1 ? (256 + (four & 0xFF)) << 20 : 0;
    uint32_t plane = (uint32_t)(w + n - nw), smooth = (uint32_t)((3 * (w + n) + 2 * (ne - nw) + 3) / 6);
    uint32_t change = (uint32_t)(1 + abs(w - nw) + abs(n - nw) + abs(n - ne));
    uint32_t roughness = (uint32_t)rough_log(change) / (LOGIT_UNIT / 2);
    uint8_t kind = (uint8_t)(roughness * 2 + (at & 1));
    return (mix_contexts){
        .hashes = {four & 0xF0F0F0F0, four & 0xFFFF, four, hash_bytes(past->bytes, 6), join(plane, low),
                   join(smooth, low), join((uint32_t)n, low),
                   behind(block, at, period) | behind(block, at, 2 * period) << 8,
                   join(smooth >> 2, low | roughness << 14), join(smooth >> 3, low), (uint32_t)(at % period),
                   join(plane >> 2, low), (four & 0xFF000000) | (at & 3)},
        .direct = kind,
        .kind = kind,
    };
}

/* The contexts of block[at]. They depend on no byte from there on. */
ALWAYS_INLINE mix_contexts contexts_for(const mix_model *model, const mix_past *past, const uint8_t *block,
                                        size_t at)
{
    uint32_t followers = model->learned->followers[past->bytes & 0xFF];
    mix_contexts contexts;
    if (model->profile == PROFILE_TEXT)
        contexts = text_contexts(past, followers, block, at);
    else if (model->profile == PROFILE_BINARY)
        contexts = binary_contexts(past, followers);
    else if (model->profile == PROFILE_RECORDS)
        contexts = record_contexts(past, block, at, model->period);
    else
        contexts = sample_contexts(past, block, at, model->period);
    contexts.previous = (uint8_t)past->bytes;
    for (uint32_t lane = 0; lane < LANES; lane++) /* the lanes share one table */
        contexts.hashes[lane] = join(contexts.hashes[lane] * SCATTER, lane);
    return contexts;
}

#endif
