/* Dynamic Markov compression: a state machine over bits that grows by cloning its busy states.
 * Cormack and Horspool's method, as told in Bell, Witten and Cleary, "Modeling for Text Compression". */
#include "frame.h"
#include "rangecoder.h"

enum { THRESHOLD, OTHER_THRESHOLD };

/* Cloning splits counts, so they have 8 fractional bits. A state is entered at most once a byte,
 * which keeps the sum of its counts within 2^30. */
#define ONE 256u
#define PRIOR (ONE / 16)              /* added to both counts of a prediction, so that neither is 0 */
#define TREE_STATES (BYTE_VALUES - 1) /* the first model: a state for each proper prefix of a byte */
#define MAX_STATES (1u << 22)         /* 64 MiB; then the model starts afresh */

typedef struct {
    uint32_t next[2], count[2];
} state;

typedef struct {
    state *states, *current;
    uint32_t used, threshold, other_threshold;
} model;

static void plant_tree(model *m)
{
    for (uint32_t i = 0; i < TREE_STATES; i++)
        m->states[i] = i < TREE_STATES / 2 ? (state){.next = {2 * i + 1, 2 * i + 2}} : (state){0};
    m->used = TREE_STATES;
    m->current = m->states;
}

static bool model_init(model *m, paper_job *job)
{
    uint32_t most = smaller(TREE_STATES + 8 * job->size, MAX_STATES);
    *m = (model){.states = paper_allocate(job, most, sizeof(state)),
                 .threshold = ONE * (uint32_t)job->options[THRESHOLD],
                 .other_threshold = ONE * (uint32_t)job->options[OTHER_THRESHOLD]};
    if (m->states)
        plant_tree(m);
    return m->states;
}

/* Make sure that each bit of the next byte can clone a state. */
static void begin_byte(model *m)
{
    if (m->used + 8 > MAX_STATES)
        plant_tree(m);
}

static uint32_t probability_of_one(const model *m)
{
    const uint32_t *count = m->current->count;
    uint64_t ones = count[1] + PRIOR, all = count[0] + PRIOR + ones;
    return 1 + (uint32_t)(ones * (RC_PROB_ONE - 1) / all);
}

/* Count the transition and take it, to a clone of its target if both it and other ways in are busy. */
static void advance(model *m, int bit)
{
    state *from = m->current, *to = &m->states[from->next[bit]];
    uint32_t taken = from->count[bit], entered = to->count[0] + to->count[1];
    if (taken >= m->threshold && entered >= taken + m->other_threshold) {
        state *clone = &m->states[m->used];
        for (int i = 0; i < 2; i++) {
            clone->next[i] = to->next[i];
            clone->count[i] = (uint32_t)((uint64_t)to->count[i] * taken / entered);
            to->count[i] -= clone->count[i];
        }
        from->next[bit] = m->used++;
        to = clone;
    }
    from->count[bit] += ONE;
    m->current = to;
}

static ptrdiff_t encode(paper_job *job, const uint8_t *src, uint8_t *dst, size_t capacity)
{
    model m;
    rc_encoder rc;
    if (!model_init(&m, job))
        return CFS_NO_MEMORY;
    rc_encoder_init(&rc, dst, capacity);
    for (uint32_t at = 0; at < job->size && !rc_encoder_full(&rc); at++) {
        begin_byte(&m);
        for (int shift = 7; shift >= 0; shift--) {
            int bit = src[at] >> shift & 1;
            rc_encode_bit(&rc, bit, probability_of_one(&m));
            advance(&m, bit);
        }
    }
    return rc_encoder_finish(&rc);
}

static int decode(paper_job *job, const uint8_t *src, size_t length, uint8_t *dst)
{
    model m;
    rc_decoder rc;
    if (!model_init(&m, job))
        return CFS_NO_MEMORY;
    rc_decoder_init(&rc, src, length);
    for (uint32_t at = 0; at < job->size && !rc_decoder_overrun(&rc); at++) {
        begin_byte(&m);
        int byte = 0;
        for (int i = 0; i < 8; i++) {
            byte = byte << 1 | rc_decode_bit(&rc, probability_of_one(&m));
            advance(&m, byte & 1);
        }
        dst[at] = (uint8_t)byte;
    }
    return rc_decoder_finish(&rc);
}

PAPER_KERNEL(cfs_paper_dmc, 0, .name = "dmc", .id = 37,
             .summary = "a Markov model of bits that clones its busy states (Cormack and Horspool)",
             .options = {[THRESHOLD] = {"threshold", 1, 1, 255},
                         [OTHER_THRESHOLD] = {"other_threshold", 8, 1, 255}});
