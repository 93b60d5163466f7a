#include "mix_alphabet.h"

#include <pthread.h>
#include <stddef.h>

/* Bytes that play the same part are neighbours, so that early decisions are about the part.
 * The weights are rough shares of a thousand bytes of prose and code together. */
static const struct {
    const char *bytes;
    unsigned weight;
} text_groups[] = {
    {" ", 200},      {"\n", 24},  {"\t\r", 3},     {",.", 12},   {"()_", 8},    {":;=\"'-", 4},
    {"*/#<>[]", 2},  {"{}+&|!?%\\@$^`~", 1},       {"01", 5},    {"23456789", 2},
    {"AEIOTSCRN", 3}, {"BDFGHJKLMPQUVWXYZ", 1},    {"e", 80},    {"aio", 48},   {"u", 20},
    {"y", 10},       {"t", 60},   {"snr", 44},     {"lhdc", 24}, {"mfp", 16},   {"gwb", 10},
    {"vk", 5},       {"xjqz", 2},
};
#define TEXT_SCALE 16 /* the bytes not listed weigh 1 on this scale */

typedef struct {
    mix_alphabet *alphabet;
    uint8_t order[256];
    unsigned before[257]; /* the weight of order[0, i) */
    unsigned listed, nodes;
    unsigned node_weights[256];
} builder;

static mix_alphabet alphabets[ALPHABETS];

static void list_byte(builder *build, uint8_t byte, unsigned weight)
{
    for (unsigned i = 0; i < build->listed; i++)
        if (build->order[i] == byte)
            return;
    build->order[build->listed] = byte;
    build->before[build->listed + 1] = build->before[build->listed] + weight;
    build->listed++;
}

/* Build the tree over order[start, end), cutting where the two sides weigh most alike. */
static uint16_t split(builder *build, unsigned start, unsigned end, uint32_t spelling, uint32_t next_bit)
{
    if (end - start == 1) {
        build->alphabet->spellings[build->order[start]] = spelling;
        return ALPHABET_LEAF + build->order[start];
    }
    const unsigned *before = build->before;
    unsigned node = ++build->nodes, cut = start + 1;
    while (cut + 1 < end && before[cut] + before[cut + 1] < before[start] + before[end])
        cut++;
    build->node_weights[node] = before[end] - before[start];
    build->alphabet->children[node][0] = split(build, start, cut, spelling, next_bit >> 1);
    build->alphabet->children[node][1] = split(build, cut, end, spelling | next_bit, next_bit >> 1);
    return (uint16_t)node;
}

/* Give a slot to `top` and the heaviest nodes below it, then do the same for those left out. */
static void assign_rows(builder *build, uint16_t top)
{
    uint16_t waiting[SLOT_NODES + 1] = {top};
    unsigned count = 1;
    for (uint8_t row = 1; row <= SLOT_NODES && count; row++) {
        unsigned best = 0;
        for (unsigned i = 1; i < count; i++)
            if (build->node_weights[waiting[i]] > build->node_weights[waiting[best]])
                best = i;
        uint16_t node = waiting[best];
        waiting[best] = waiting[--count];
        build->alphabet->rows[node] = row;
        for (int bit = 0; bit < 2; bit++)
            if (build->alphabet->children[node][bit] < ALPHABET_LEAF)
                waiting[count++] = build->alphabet->children[node][bit];
    }
    while (count)
        assign_rows(build, waiting[--count]);
}

static void build_alphabets(void)
{
    for (int kind = 0; kind < ALPHABETS; kind++) {
        builder build = {.alphabet = &alphabets[kind]};
        if (kind == ALPHABET_ZEROS)
            list_byte(&build, 0, 255);
        for (size_t i = 0; kind == ALPHABET_TEXT && i < sizeof text_groups / sizeof *text_groups; i++)
            for (const char *byte = text_groups[i].bytes; *byte; byte++)
                list_byte(&build, (uint8_t)*byte, text_groups[i].weight * TEXT_SCALE);
        for (int byte = 0; byte < 256; byte++)
            list_byte(&build, (uint8_t)byte, 1);
        assign_rows(&build, split(&build, 0, 256, 0, 1u << 31));
    }
}

const mix_alphabet *cfs_mix_alphabet(alphabet_kind kind)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, build_alphabets);
    return &alphabets[kind];
}
