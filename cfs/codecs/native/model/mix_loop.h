/* The coding loop of `mix`. Each file that defines the lanes_* functions includes it, with a name
 * for it in MIX_LOOP, so that it is compiled once for each instruction set. */
#include "mix_match.h"

/* The mixer's step is error * rate / 2^STEP_SHIFT, and the rate falls with the bytes learned.
 * These and the refining constants measured best over text, source code and binaries. */
#define STEP_SHIFT 12
#define SETTLED_RATE 80
#define YOUTH_RATE 150  /* added at first */
#define YOUTH_BYTES 4096 /* the age at which half of that is left */

#define REFINE_SHARE 5 /* sixteenths of the final probability; the mixer's own is the rest */
#define REFINE_RATE 5  /* a point moves 1/32 of the way to each decision */

/* The work on one byte. */
typedef struct {
    mix_contexts contexts;
    uint32_t keys[LANES];   /* of the history slots that are needed next */
    uint8_t *slots[HASHED]; /* those in use */
    uint32_t guesses[MATCHES]; /* what is left of each expected byte's spelling */
    unsigned levels[MATCHES];  /* 0 once a match has been contradicted */
    unsigned node;
    int rate;
} mix_byte;

/* The work on one decision, kept from predicting it to learning it. */
typedef struct {
    _Alignas(32) estimate estimates[LANES];
    _Alignas(32) int16_t inputs[LANES];
    _Alignas(16) uint8_t histories[LANES];
    estimate *sources[LANES - HASHED]; /* where the estimates of the other lanes came from */
    weight_set *sets[SELECTORS];
    uint16_t *point; /* the nearer one of the last stage */
    int mixed;
} mix_decision;

/* Start to fetch the slots for the current node, so that other work can hide the cache misses. */
ALWAYS_INLINE void request_slots(const mix_model *model, mix_byte *work)
{
    for (int i = 0; i < LANES; i++)
        work->keys[i] = (work->contexts.hashes[i] + work->node * SCATTER) * GOLDEN;
    for (int i = 0; i < HASHED; i++)
        __builtin_prefetch(history_line_of(&model->table, work->keys[i]), 1);
}

ALWAYS_INLINE void find_slots(const mix_model *model, mix_byte *work)
{
    if (model->table.primed)
        history_copy_lines(&model->table, work->keys, HASHED);
    for (int i = 0; i < HASHED; i++) {
        uint32_t key = work->keys[i];
        work->slots[i] = lanes_find(history_line_of(&model->table, key), (uint8_t)(key >> CHECK_SHIFT));
    }
}

ALWAYS_INLINE void gather_estimates(mix_learned *learned, const mix_byte *work, size_t row,
                                    mix_decision *step)
{
    for (int i = 0; i < HASHED; i++) {
        step->histories[i] = work->slots[i][row * WAYS];
        step->estimates[i] = learned->by_history[i][step->histories[i]];
    }
    for (int i = 0; i < MATCHES; i++)
        step->sources[i] = &learned->by_match[i][work->levels[i]][work->guesses[i] >> 31];
    step->sources[DIRECT_LANE - HASHED] = &learned->direct[work->contexts.direct][work->node];
    for (int i = HASHED; i < LANES; i++) {
        step->histories[i] = 0;
        step->estimates[i] = *step->sources[i - HASHED];
    }
}

ALWAYS_INLINE void choose_weights(mix_learned *learned, const mix_byte *work, mix_decision *step)
{
    enum { ORDER_LANES = 6 }; /* the profiles put their plain orders first */
    unsigned seen = lanes_seen(step->histories);
    unsigned vote = work->levels[0] ? 1 + (work->guesses[0] >> 31) : 0;
    unsigned selectors[SELECTORS] = {
        (seen % (1 << ORDER_LANES) >> 1) * 8 + vote * 2 + (work->node == ALPHABET_ROOT),
        seen >> ORDER_LANES,
        work->node,
        work->levels[0] * MATCH_LEVELS + work->levels[1],
        work->contexts.previous,
        work->contexts.kind,
    };
    for (int i = 0; i < SELECTORS; i++)
        step->sets[i] = &learned->weights[i][selectors[i]];
}

/* The probability that the decision is 1. */
ALWAYS_INLINE int predict(mix_learned *learned, const mix_byte *work, size_t row, mix_decision *step)
{
    gather_estimates(learned, work, row, step);
    choose_weights(learned, work, step);
    lanes_inputs(step->estimates, step->inputs);
    int logit = clamp_logit(lanes_mix(step->inputs, step->sets));
    step->mixed = squash(logit);

    uint32_t line = (work->contexts.previous * 256u + work->node) * GOLDEN >> (32 - REFINE_BITS);
    unsigned along = (unsigned)(logit + LOGIT_MAX + 1), part = along % REFINE_STEP;
    uint16_t *points = &learned->refine[line][along / REFINE_STEP];
    int refined = (int)((points[0] * (REFINE_STEP - part) + points[1] * part) / REFINE_STEP);
    step->point = points + (part >= REFINE_STEP / 2);
    /* Rounding up keeps it above 0, since `mixed` is. */
    return (step->mixed * (16 - REFINE_SHARE) + refined * REFINE_SHARE + 15) / 16;
}

ALWAYS_INLINE void learn(mix_learned *learned, mix_byte *work, size_t row, mix_decision *step, int bit)
{
    int target = -bit & (int)(RC_PROB_ONE - 1), round_up = -bit & ((1 << REFINE_RATE) - 1);
    *step->point = (uint16_t)(*step->point + ((target - *step->point + round_up) >> REFINE_RATE));
    int scaled_error = ((target - step->mixed) * work->rate + (1 << STEP_SHIFT) / 2) >> STEP_SHIFT;
    lanes_train(step->inputs, step->sets, (int16_t)scaled_error);

    lanes_learn(step->estimates, bit);
    for (int i = HASHED; i < LANES; i++)
        *step->sources[i - HASHED] = step->estimates[i];
    for (int i = 0; i < HASHED; i++) {
        unsigned history = step->histories[i];
        learned->by_history[i][history] = step->estimates[i];
        work->slots[i][row * WAYS] = cfs_histories.next[bit][history];
    }
    for (int i = 0; i < MATCHES; i++) {
        work->levels[i] &= -(unsigned)(work->guesses[i] >> 31 == (unsigned)bit);
        work->guesses[i] <<= 1;
    }
}

/* Encode `byte` or decode one, and return it. Its first slots must have been requested. */
ALWAYS_INLINE uint8_t code_byte(const mix_model *model, model_coder *coder, bool decoding, mix_byte *work,
                                uint8_t byte)
{
    const mix_alphabet *alphabet = model->alphabet;
    for (uint32_t spelling = alphabet->spellings[byte]; work->node < ALPHABET_LEAF; spelling <<= 1) {
        size_t row = alphabet->rows[work->node];
        if (row == 1)
            find_slots(model, work);
        mix_decision step;
        int bit = code_bit(coder, decoding, (int)(spelling >> 31), predict(model->learned, work, row, &step));
        work->node = alphabet->children[work->node][bit];
        if (work->node < ALPHABET_LEAF && alphabet->rows[work->node] == 1)
            request_slots(model, work);
        learn(model->learned, work, row, &step, bit);
    }
    return (uint8_t)work->node;
}

ALWAYS_INLINE void begin_byte(const mix_model *model, const mix_past *past, mix_match *matches,
                              const uint8_t *block, size_t at, mix_byte *work)
{
    for (int i = 0; i < MATCHES; i++)
        __builtin_prefetch(match_slot(model, past, i), 1);
    work->contexts = contexts_for(model, past, block, at);
    work->node = ALPHABET_ROOT;
    request_slots(model, work);
    for (int i = 0; i < MATCHES; i++) {
        if (at)
            match_advance(&matches[i], i, model, past, block, at);
        work->guesses[i] = model->alphabet->spellings[matches[i].expected];
        work->levels[i] = matches[i].level;
    }
    if (model->profile == PROFILE_BINARY) /* it has a history of order 0, so this lane is free */
        work->contexts.direct = matches[1].expected;
    work->rate = SETTLED_RATE + (int)(YOUTH_RATE * YOUTH_BYTES / (YOUTH_BYTES + model->learned->age++));
}

ALWAYS_INLINE void code_block(mix_model model, model_coder *shared, bool decoding, bool has_known,
                              uint8_t *block, size_t size)
{
    model_coder coder = *shared; /* local copies, which the compiler knows that no byte store changes */
    model_coder learner = learning_coder();
    mix_past past = {0};
    mix_match matches[MATCHES] = {0};
    for (size_t at = 0; at < size && !coder_spent(&coder, decoding); at++) {
        mix_byte work;
        begin_byte(&model, &past, matches, block, at, &work);
        uint8_t byte = has_known && coder.known[at]
                           ? code_byte(&model, &learner, false, &work, block[at])
                           : code_byte(&model, &coder, decoding, &work, decoding ? 0 : block[at]);
        if (decoding)
            block[at] = byte;
        past_add(&past, &model, byte, (uint32_t)at + 1);
    }
    *shared = coder;
}

void MIX_LOOP(const mix_model *model, model_coder *coder, bool decoding, uint8_t *block, size_t size)
{
    if (coder->known)
        code_block(*model, coder, decoding, true, block, size);
    else if (decoding)
        code_block(*model, coder, true, false, block, size);
    else
        code_block(*model, coder, false, false, block, size);
}
