/* The `ppm` codec: prediction by partial matching. docs/formats/model.md describes it. */
#include <stdlib.h>

#include "coder.h"
#include "frame.h"
#include "kernels.h"
#include "ppm_odds.h"

#define PRIMED_ORDER 0 /* in a header: a dictionary's tree is built once, so at the highest order */

/* Source code takes about 40 bytes of tree a byte, so more would leave a block too little room. */
#define MOST_PRIMED ((size_t)384 << 10)

enum { OPTION_ORDER, OPTION_FILTERS };

/* The model apart from the tree's nodes. It lies at the start of the workspace, before them. */
typedef struct {
    ppm_odds odds;
    ppm_heap heap;
    ppm_past past;
    uint32_t context; /* 0 while the tree is empty */
} ppm_state;

typedef struct {
    model_image image;
    const uint8_t *dictionary;
    size_t size;
} ppm_primed;

typedef struct {
    ppm_tree tree;
    ppm_state *state;
    ppm_past past;
    ppm_node *context; /* the longest context of the next byte; NULL while the tree is empty */
    uint8_t *allowed;  /* a mask for each symbol's count: 0 once it is excluded */
} ppm_model;

/* Nodes begin after the state. */
static const ppm_heap empty_heap = {.used = sizeof(ppm_state) / TREE_UNIT + 1};

/* Set up this thread's model to code `block`. Returns 0 or CFS_NO_MEMORY. */
static int open_model(ppm_model *model, const ppm_primed *primed, unsigned order, const uint8_t *block)
{
    workspace space;
    if (cfs_workspace_open(&space, primed ? &primed->image : NULL))
        return CFS_NO_MEMORY;
    cfs_arithmetic_init();
    ppm_state *state = (ppm_state *)space.bytes;
    *model = (ppm_model){
        .tree = {.space = space, .heap = &state->heap, .max_order = order, .block = block},
        .state = state,
    };
    if (!primed) {
        state->heap = empty_heap;
        odds_init(&state->odds);
        return 0;
    }
    workspace_mark_range(space, state, sizeof *state);
    model->tree.max_order = PPM_MAX_ORDER;
    model->tree.dictionary = primed->dictionary;
    model->tree.dictionary_size = (uint32_t)primed->size;
    model->past = state->past;
    model->context = tree_at(&model->tree, state->context);
    return 0;
}

ALWAYS_INLINE bool code_answer(model_coder *coder, bool decoding, ppm_question question, bool answer)
{
    int probability = odds_predict(&question);
    answer = code_bit(coder, decoding, answer, probability);
    odds_learn(&question, probability, answer);
    return answer;
}

#define ESCAPED (-2) /* where an index is expected */

/* The counts of the symbols that a node can still code. */
typedef struct {
    unsigned lead, total; /* the total includes the lead */
    int index;            /* of the symbol to encode, or ESCAPED */
    unsigned start;       /* the counts of the others before it */
    uint8_t others[256];
} ppm_choices;

/* Gather a node's choices, and exclude them from shorter contexts. */
ALWAYS_INLINE void gather_choices(const ppm_model *model, const ppm_node *node, bool decoding, uint8_t symbol,
                                  ppm_choices *restrict choices)
{
    uint8_t *restrict allowed = model->allowed;
    ppm_list list = list_of(&model->tree, node);
    uint16_t total = 0, start = 0;
    int index = ESCAPED;
    if (has_table(node)) {
        const uint8_t *restrict counts = list.counts;
        for (int i = 0; i < 256; i++) {
            uint8_t count = counts[i] & allowed[i];
            allowed[i] &= (uint8_t)-(counts[i] == 0);
            choices->others[i] = count;
            total += count;
            if (!decoding)
                start += count & (uint8_t)-((uint8_t)i < symbol);
        }
        index = counts[symbol] ? symbol : ESCAPED;
    } else {
        for (int i = 0, length = node->others; i < length; i++) {
            uint8_t other = list.symbols[i], count = list.counts[i] & allowed[other];
            allowed[other] = 0;
            choices->others[i] = count;
            index = other == symbol ? i : index;
            start = other == symbol ? total : start;
            total += count;
        }
    }
    choices->lead = node->count & allowed[node->lead];
    choices->total = total + choices->lead;
    choices->index = node->lead == symbol ? LEAD : index;
    choices->start = start;
    allowed[node->lead] = 0;
}

ALWAYS_INLINE unsigned sum_of_eight(const uint8_t *bytes)
{
    const uint64_t lanes = UINT64_MAX / 0xFFFF, even = lanes * 0xFF;
    uint64_t word = load_le64(bytes);
    return (unsigned)(((word & even) + (word >> 8 & even)) * lanes >> 48);
}

/* Code one of the choices by its count, the lead last, and return its index. */
ALWAYS_INLINE int code_choice(model_coder *coder, bool decoding, const ppm_choices *choices, bool table)
{
    unsigned others_total = choices->total - choices->lead, start = 0;
    int index = choices->index;
    if (!decoding) {
        if (index == LEAD)
            rc_encode(&coder->encoder, others_total, choices->lead, choices->total);
        else
            rc_encode(&coder->encoder, choices->start, choices->others[index], choices->total);
        return index;
    }
    unsigned target = rc_decode_target(&coder->decoder, choices->total);
    if (target >= others_total) {
        rc_decode_consume(&coder->decoder, others_total, choices->lead);
        return LEAD;
    }
    index = 0;
    for (unsigned sum; table && start + (sum = sum_of_eight(choices->others + index)) <= target; index += 8)
        start += sum;
    while (start + choices->others[index] <= target)
        start += choices->others[index++];
    rc_decode_consume(&coder->decoder, start, choices->others[index]);
    return index;
}

/* Code a byte that no context holds: those not excluded are equally likely. */
ALWAYS_INLINE uint8_t code_novel(const ppm_model *model, model_coder *coder, bool decoding, unsigned excluded,
                                 uint8_t symbol)
{
    unsigned rank = 0;
    if (!decoding) {
        for (unsigned i = 0; i < symbol; i++)
            rank += model->allowed[i] & 1;
        rc_encode(&coder->encoder, rank, 1, 256 - excluded);
        return symbol;
    }
    unsigned target = rc_decode_target(&coder->decoder, 256 - excluded);
    rc_decode_consume(&coder->decoder, target, 1);
    for (symbol = 0; (rank += model->allowed[symbol] & 1) <= target; symbol++) {
    }
    return symbol;
}

/* Learn a symbol in the contexts that lacked it, and in `node`, which has it at `index` unless that is ESCAPED. */
ALWAYS_INLINE unsigned learn_surprise(ppm_model *model, ppm_node *const *escaped, unsigned escapes,
                                      ppm_node *node, int index, uint8_t symbol, uint32_t link)
{
    const ppm_tree *tree = &model->tree;
    unsigned share = index == ESCAPED ? 0 : tree_share(node, tree_entry(tree, node, index).count);
    for (unsigned i = 0; i < escapes; i++)
        tree_add(tree, escaped[i], symbol, share, link);
    if (index != ESCAPED) {
        tree_count(tree, node, index);
        node = tree_follow(tree, node);
    }
    model->context = node;
    return escapes ? SAW_ESCAPE : SAW_OTHER;
}

/* Code `*byte` once the lead of the longest context has been refused, and learn it in that context
 * and down to the one that held it, but no further (update exclusion). Returns the outcome. */
ALWAYS_INLINE unsigned code_surprise(ppm_model *model, model_coder *coder, bool decoding, uint8_t *byte,
                                     uint32_t link)
{
    const ppm_tree *tree = &model->tree;
    ppm_node *node = model->context, *escaped[ORDERS];
    unsigned escapes = 0, excluded = 1;
    uint8_t symbol = decoding ? 0 : *byte;
    int index = ESCAPED;
    memset(model->allowed, 0xFF, 256);
    model->allowed[node->lead] = 0;
    for (;; node = tree_at(tree, node->suffix)) {
        if (node->others >= excluded) {
            ppm_choices choices;
            __builtin_prefetch(tree_at(tree, node->suffix));
            gather_choices(model, node, decoding, symbol, &choices);
            ppm_question question =
                ask_escape(&model->state->odds, tree, node, model->past, !escapes, excluded, choices.total);
            if (node->others == 255 || !code_answer(coder, decoding, question, choices.index == ESCAPED)) {
                index = code_choice(coder, decoding, &choices, has_table(node));
                break;
            }
            excluded = node->others + 1u;
        }
        escaped[escapes++] = node;
        if (!node->order)
            break;
    }

    if (index == ESCAPED) {
        symbol = code_novel(model, coder, decoding, excluded, symbol);
    } else {
        ppm_entry entry = tree_entry(tree, node, index);
        __builtin_prefetch(tree_at(tree, entry.link & TEXT_LINK ? node->suffix : entry.link));
        symbol = entry.symbol;
    }
    if (decoding)
        *byte = symbol;
    return learn_surprise(model, escaped, escapes, node, index, symbol, link);
}

/* Code `*byte` as the first of a new tree. The root is its own suffix. */
ALWAYS_INLINE void code_first(ppm_model *model, model_coder *coder, bool decoding, uint8_t *byte,
                              uint32_t link)
{
    const ppm_tree *tree = &model->tree;
    if (model->context) /* the new tree overwrites any image */
        workspace_mark_range(tree->space, tree->space.bytes, WORKSPACE_BYTES);
    *tree->heap = empty_heap;
    memset(model->allowed, 0xFF, 256);
    uint8_t symbol = code_novel(model, coder, decoding, 0, decoding ? 0 : *byte);
    if (decoding)
        *byte = symbol;
    uint32_t root = tree_new_node(tree, (ppm_node){.lead = symbol, .link = link, .count = COUNT_STEP});
    model->context = tree_at(tree, root);
    model->context->suffix = root;
}

/* Code `*byte`. `link` is to the text after it. */
ALWAYS_INLINE void code_byte(ppm_model *model, model_coder *coder, bool decoding, uint8_t *byte,
                             uint32_t link)
{
    const ppm_tree *tree = &model->tree;
    ppm_odds *odds = &model->state->odds;
    ppm_node *node = model->context;
    unsigned outcome = SAW_LEAD;
    bool is_lead = !decoding && *byte == node->lead;
    __builtin_prefetch(tree_at(tree, node->link & TEXT_LINK ? node->suffix : node->link));
    if (node->others) {
        __builtin_prefetch(tree_at(tree, node->list));
        __builtin_prefetch(tree_at(tree, node->suffix));
        is_lead = code_answer(coder, decoding, ask_lead(odds, node, model->past), is_lead);
    } else {
        is_lead = code_answer(coder, decoding, ask_alone(odds, tree, node, model->past), is_lead);
    }
    if (is_lead) {
        if (decoding)
            *byte = node->lead;
        tree_count_lead(tree, node);
        model->context = tree_follow(tree, node);
    } else {
        outcome = code_surprise(model, coder, decoding, byte, link);
    }
    model->past = (ppm_past){*byte, model->past.outcomes << OUTCOME_BITS | outcome};
}

/* Code block[start, end) of the model, which is written only when decoding. Stops early if the coder is spent. */
ALWAYS_INLINE void code_range(ppm_model *shared, model_coder *coder, bool decoding, size_t start, size_t end)
{
    _Alignas(16) uint8_t allowed[256];
    ppm_model model = *shared; /* a local copy, which the compiler knows that no byte store changes */
    model.allowed = allowed;
    uint8_t *block = (uint8_t *)model.tree.block;
    for (size_t at = start; at < end && !coder_spent(coder, decoding); at++) {
        uint32_t link = TEXT_LINK + model.tree.dictionary_size + (uint32_t)at + 1;
        if (!model.context || tree_full(&model.tree))
            code_first(&model, coder, decoding, block + at, link);
        else
            code_byte(&model, coder, decoding, block + at, link);
    }
    model.state->past = model.past;
    model.state->context = model.context ? tree_reference(&model.tree, model.context) : 0;
    shared->past = model.past;
    shared->context = model.context;
}

/* The index of a symbol in a node, or ESCAPED. */
ALWAYS_INLINE int index_in(const ppm_tree *tree, const ppm_node *node, uint8_t symbol)
{
    if (node->lead == symbol)
        return LEAD;
    if (!node->others)
        return ESCAPED;
    ppm_list list = list_of(tree, node);
    if (has_table(node))
        return list.counts[symbol] ? symbol : ESCAPED;
    for (int i = 0; i < node->others; i++)
        if (list.symbols[i] == symbol)
            return i;
    return ESCAPED;
}

/* Add block[start, end) to the tree as coding it would, but leave the odds alone, which is much quicker. */
static void learn_range(ppm_model *shared, size_t start, size_t end)
{
    _Alignas(16) uint8_t allowed[256];
    ppm_model model = *shared;
    model_coder unused = learning_coder();
    const ppm_tree *tree = &model.tree;
    model.allowed = allowed;
    for (size_t at = start; at < end; at++) {
        uint32_t link = TEXT_LINK + tree->dictionary_size + (uint32_t)at + 1;
        uint8_t symbol = tree->block[at];
        ppm_node *node = model.context, *escaped[ORDERS];
        unsigned escapes = 0, outcome = SAW_LEAD;
        if (!node || tree_full(tree)) {
            code_first(&model, &unused, false, &symbol, link);
            continue;
        }
        if (symbol == node->lead) {
            tree_count_lead(tree, node);
            model.context = tree_follow(tree, node);
        } else {
            int index;
            while ((index = index_in(tree, node, symbol)) == ESCAPED && (escaped[escapes++] = node)->order)
                node = tree_at(tree, node->suffix);
            outcome = learn_surprise(&model, escaped, escapes, node, index, symbol, link);
        }
        model.past = (ppm_past){symbol, model.past.outcomes << OUTCOME_BITS | outcome};
    }
    shared->past = model.past;
    shared->context = model.context;
}

static void encode_range(ppm_model *model, model_coder *shared, size_t start, size_t end)
{
    model_coder coder = *shared;
    code_range(model, &coder, false, start, end);
    *shared = coder;
}

static void decode_range(ppm_model *model, model_coder *shared, size_t start, size_t end)
{
    model_coder coder = *shared;
    code_range(model, &coder, true, start, end);
    *shared = coder;
}

/* Code the model's block into dst[0, capacity), or with no `dst` only learn it.
 * Returns the length or CFS_NO_ROOM. */
static ptrdiff_t encode_block(ppm_model *model, size_t size, uint8_t *dst, size_t capacity)
{
    model_coder coder = {.priming = !dst};
    rc_encoder_init(&coder.encoder, dst, capacity);
    encode_range(model, &coder, 0, size);
    return rc_encoder_finish(&coder.encoder);
}

static ptrdiff_t encode_stream(const uint8_t *src, size_t size, uint8_t *dst, size_t capacity, unsigned order,
                               const ppm_primed *primed)
{
    ppm_model model;
    return open_model(&model, primed, order, src) ? CFS_NO_MEMORY : encode_block(&model, size, dst, capacity);
}

static ptrdiff_t try_sample(const uint8_t *sample, size_t size, void *primed)
{
    uint8_t payload[2 * CFS_FILTER_SAMPLE];
    return encode_stream(sample, size, payload, sizeof payload, PPM_MAX_ORDER, primed);
}

static ptrdiff_t ppm_encode(const uint8_t *src, size_t size, uint8_t *dst, size_t capacity,
                            const int *options, void *primed)
{
    frame_header header = {.mode = primed ? PRIMED_ORDER : (uint8_t)options[OPTION_ORDER]};
    if (options[OPTION_FILTERS])
        header.filter = cfs_filter_choose(src, size, try_sample, primed);
    ptrdiff_t start = frame_write(header, dst, capacity);
    if (start < 0)
        return start;
    uint8_t *copy;
    const uint8_t *block = frame_filter(header.filter, src, size, &copy);
    if (!block)
        return CFS_NO_MEMORY;
    ptrdiff_t length = encode_stream(block, size, dst + start, capacity - (size_t)start, header.mode, primed);
    free(copy);
    return length < 0 ? length : start + length;
}

static int ppm_decode(const uint8_t *src, size_t length, uint8_t *dst, size_t size, void *primed)
{
    frame_header header;
    ptrdiff_t start = frame_read(&header, src, length);
    if (start < 0 || header.period || header.mode > PPM_MAX_ORDER || (header.mode == PRIMED_ORDER && !primed))
        return CFS_MALFORMED;

    ppm_model model;
    model_coder coder = {0};
    if (open_model(&model, header.mode == PRIMED_ORDER ? primed : NULL, header.mode, dst))
        return CFS_NO_MEMORY;
    rc_decoder_init(&coder.decoder, src + start, length - (size_t)start);
    decode_range(&model, &coder, 0, size);
    if (rc_decoder_finish(&coder.decoder))
        return CFS_MALFORMED;
    cfs_filter_undo(header.filter, dst, size);
    return 0;
}

static int code_gaps(cfs_text text, model_coder *coder, bool decoding, const ppm_primed *primed)
{
    ppm_model model;
    if (open_model(&model, primed, PPM_MAX_ORDER, text.bytes))
        return CFS_NO_MEMORY;
    for (size_t start = 0, end = 0; start < text.size && !coder_spent(coder, decoding); start = end) {
        while (end < text.size && text.known[end] == text.known[start])
            end++;
        if (text.known[start])
            learn_range(&model, start, end);
        else
            (decoding ? decode_range : encode_range)(&model, coder, start, end);
    }
    return 0;
}

static ptrdiff_t ppm_encode_gaps(cfs_text text, uint8_t *dst, size_t capacity, void *primed)
{
    model_coder coder = {0};
    rc_encoder_init(&coder.encoder, dst, capacity);
    return code_gaps(text, &coder, false, primed) ? CFS_NO_MEMORY : rc_encoder_finish(&coder.encoder);
}

static int ppm_decode_gaps(const uint8_t *src, size_t length, cfs_text text, void *primed)
{
    model_coder coder = {0};
    rc_decoder_init(&coder.decoder, src, length);
    return code_gaps(text, &coder, true, primed) ? CFS_NO_MEMORY : rc_decoder_finish(&coder.decoder);
}

static void *ppm_prime(const uint8_t *dictionary, size_t size)
{
    if (size > MOST_PRIMED) {
        dictionary += size - MOST_PRIMED;
        size = MOST_PRIMED;
    }
    ppm_model model;
    ppm_primed *primed = malloc(sizeof *primed);
    if (!primed || open_model(&model, NULL, PPM_MAX_ORDER, dictionary)) {
        free(primed);
        return NULL;
    }
    encode_block(&model, size, NULL, 0);
    *primed = (ppm_primed){.dictionary = dictionary, .size = size};
    ppm_heap *heap = model.tree.heap;
    heap->used += -heap->used % (WORKSPACE_LINE / TREE_UNIT); /* new nodes must lie beyond the image */
    if (cfs_image_save(&primed->image, model.state, (size_t)heap->used * TREE_UNIT)) {
        free(primed);
        return NULL;
    }
    return primed;
}

static void ppm_release(void *primed)
{
    cfs_image_free(&((ppm_primed *)primed)->image);
    free(primed);
}

const cfs_kernel cfs_ppm_kernel = {
    .name = "ppm",
    .id = 4,
    .summary = "PPM with learned escapes and a range coder, for cold data",
    .options = {[OPTION_ORDER] = {"order", PPM_MAX_ORDER, 1, PPM_MAX_ORDER},
                [OPTION_FILTERS] = {"filters", 1, 0, 1}},
    .encode = ppm_encode,
    .decode = ppm_decode,
    .prime = ppm_prime,
    .release = ppm_release,
    .encode_gaps = ppm_encode_gaps,
    .decode_gaps = ppm_decode_gaps,
};
