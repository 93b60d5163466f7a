/* Which features of each block its bases have, and so what making another block a base would save.
 * choice.py decides; this only counts. Nothing here releases the GIL, so calls don't overlap. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>

#define NAME "cfs.cover"
#define NONE (-1)
#define MOST_WEIGHED 256 /* of the blocks that have one feature, so that a huge family is not quadratic */

enum { NEITHER, FIRST, SECOND, BOTH }; /* which of a block's bases have a feature */

typedef struct {
    uint32_t start, count; /* of its features among all */
    uint32_t size, most_base_size;
    double weight;         /* its bytes with no base */
    double toll, price;    /* what having any base costs it, and what each does */
    bool is_settled;      /* it takes no base */
    int32_t bases[2];
    uint32_t held[4]; /* how many of its features are in each state */
    uint32_t met[4];  /* the same for those that the block being weighed has */
    int replaced;     /* the states that a promotion clears, or 0 if it passes this block by */
} block;

typedef struct {
    uint32_t value, owner : 30, state : 2;
} feature;

typedef struct {
    block *blocks;
    feature *features; /* in buckets by value, and last those of the blocks that never take a base */
    uint32_t *starts;  /* of the buckets */
    uint32_t *places;  /* of each block's features, in its own order */
    uint32_t *touched;
    size_t count, mask, touched_count;
} cover;

static double saving(const block *b, uint32_t covered, int bases)
{
    return bases ? b->weight * covered / b->count - b->toll - bases * b->price : 0;
}

static double present_saving(const block *b)
{
    return saving(b, b->count - b->held[NEITHER], (b->bases[0] != NONE) + (b->bases[1] != NONE));
}

/* Return what `b` would gain from the block being weighed, and note which of its bases would give way. */
static double improvement(block *b)
{
    double now = present_saving(b), best = now;
    b->replaced = 0;
    for (int kept = NEITHER; kept < BOTH; kept++) {
        if (kept && b->bases[kept - 1] == NONE)
            continue;
        uint32_t covered = 0;
        for (int state = NEITHER; state <= BOTH; state++)
            covered += state & kept ? b->held[state] : b->met[state];
        double saved = saving(b, covered, 1 + (kept != NEITHER));
        if (saved > best)
            best = saved, b->replaced = BOTH - kept;
    }
    return best - now;
}

/* The features that may equal one of a block's own, by its place among all. */
typedef struct {
    feature *next, *end;
    uint32_t value;
} bucket;

static bucket bucket_of(const cover *c, size_t own, size_t most)
{
    uint32_t value = c->features[c->places[own]].value, *starts = c->starts + (value & c->mask);
    size_t count = starts[1] - starts[0];
    return (bucket){c->features + starts[0], c->features + starts[0] + (count < most ? count : most), value};
}

/* Return the next that does, or NULL. */
static inline feature *next_match(bucket *in)
{
    while (in->next < in->end)
        if (in->next++->value == in->value)
            return in->next - 1;
    return NULL;
}

/* Return what the other blocks would gain if `base` were one, leaving those that it met in `touched`. */
static double weigh(cover *c, const block *base, size_t most)
{
    while (c->touched_count) {
        block *b = &c->blocks[c->touched[--c->touched_count]];
        memset(b->met, 0, sizeof b->met);
        b->replaced = 0;
    }
    for (size_t own = base->start; own < base->start + base->count; own++) {
        bucket in = bucket_of(c, own, most);
        for (const feature *other; (other = next_match(&in));) {
            block *b = &c->blocks[other->owner];
            if (b == base || b->is_settled || base->size > b->most_base_size)
                continue;
            if (!(b->met[0] | b->met[1] | b->met[2] | b->met[3]))
                c->touched[c->touched_count++] = other->owner;
            b->met[other->state] += b->met[other->state] < b->held[other->state]; /* two may be equal */
        }
    }
    double gain = 0;
    for (size_t i = 0; i < c->touched_count; i++)
        gain += improvement(&c->blocks[c->touched[i]]);
    return gain;
}

static void set_state(block *b, feature *f, int state)
{
    b->held[f->state]--;
    b->held[f->state = (unsigned)state]++;
}

static void drop_bases(cover *c, block *b, int states)
{
    for (size_t own = b->start; own < b->start + b->count; own++) {
        feature *f = &c->features[c->places[own]];
        set_state(b, f, f->state & ~states);
    }
    for (int i = 0; i < 2; i++)
        b->bases[i] = states >> i & 1 ? NONE : b->bases[i];
}

static block *parse(PyObject *args, cover **c)
{
    PyObject *capsule;
    Py_ssize_t number;
    if (!PyArg_ParseTuple(args, "On", &capsule, &number) || !(*c = PyCapsule_GetPointer(capsule, NAME)))
        return NULL;
    if ((size_t)number < (*c)->count)
        return &(*c)->blocks[number];
    PyErr_SetString(PyExc_IndexError, "no block has that number");
    return NULL;
}

static PyObject *gain(PyObject *Py_UNUSED(module), PyObject *args)
{
    cover *c;
    block *b = parse(args, &c);
    return b ? PyFloat_FromDouble(weigh(c, b, MOST_WEIGHED) - present_saving(b)) : NULL;
}

static PyObject *promote(PyObject *Py_UNUSED(module), PyObject *args)
{
    cover *c;
    block *base = parse(args, &c);
    if (!base)
        return NULL;
    drop_bases(c, base, BOTH);
    base->is_settled = true;
    weigh(c, base, SIZE_MAX);
    for (size_t i = 0; i < c->touched_count; i++) {
        block *b = &c->blocks[c->touched[i]];
        if (b->replaced) {
            drop_bases(c, b, b->replaced);
            b->bases[b->replaced == SECOND] = (int32_t)(base - c->blocks);
        }
    }
    for (size_t own = base->start; own < base->start + base->count; own++) {
        bucket in = bucket_of(c, own, SIZE_MAX);
        for (feature *other; (other = next_match(&in));) {
            block *b = &c->blocks[other->owner];
            if (b->replaced)
                set_state(b, other, other->state | (b->replaced == SECOND ? SECOND : FIRST));
        }
    }
    Py_RETURN_NONE;
}

static PyObject *outcome(PyObject *Py_UNUSED(module), PyObject *args)
{
    cover *c;
    block *b = parse(args, &c);
    return b ? Py_BuildValue("iid", b->bases[0], b->bases[1], present_saving(b)) : NULL;
}

static void release(PyObject *capsule)
{
    cover *c = PyCapsule_GetPointer(capsule, NAME);
    PyMem_Free(c->blocks);
    PyMem_Free(c->features);
    PyMem_Free(c->starts);
    PyMem_Free(c->places);
    PyMem_Free(c->touched);
    PyMem_Free(c);
}

static bool fill(cover *c, PyObject *items)
{
    size_t total = 0;
    for (block *b = c->blocks; b < c->blocks + c->count; b++) {
        PyObject *bytes;
        int settled;
        if (!PyArg_ParseTuple(PyTuple_GET_ITEM(items, b - c->blocks), "SIIdddp", &bytes, &b->size,
                              &b->most_base_size, &b->weight, &b->toll, &b->price, &settled))
            return false;
        b->start = (uint32_t)total, b->is_settled = settled, b->bases[0] = b->bases[1] = NONE;
        total += b->held[NEITHER] = b->count = (uint32_t)(PyBytes_GET_SIZE(bytes) / 4);
    }
    while (c->mask < total)
        c->mask = 2 * c->mask + 1;
    c->features = total < UINT32_MAX ? PyMem_Calloc(total + 1, sizeof *c->features) : NULL;
    c->places = PyMem_Calloc(total + 1, sizeof *c->places);
    c->starts = PyMem_Calloc(c->mask + 2, sizeof *c->starts);
    if (!c->features || !c->places || !c->starts)
        return PyErr_NoMemory();
    /* A counting sort. Until its turn comes, each place holds the feature's value. */
    for (const block *b = c->blocks; b < c->blocks + c->count; b++) {
        PyObject *bytes = PyTuple_GET_ITEM(PyTuple_GET_ITEM(items, b - c->blocks), 0);
        const uint8_t *at = (uint8_t *)PyBytes_AS_STRING(bytes);
        for (uint32_t i = b->start; i < b->start + b->count; i++, at += 4) {
            c->places[i] = at[0] | at[1] << 8 | at[2] << 16 | (uint32_t)at[3] << 24;
            c->starts[b->is_settled ? c->mask + 1 : c->places[i] & c->mask]++;
        }
    }
    for (size_t i = 1; i <= c->mask + 1; i++)
        c->starts[i] += c->starts[i - 1];
    for (size_t owner = c->count; owner--;) {
        const block *b = &c->blocks[owner];
        for (uint32_t i = b->start; i < b->start + b->count; i++) {
            uint32_t value = c->places[i];
            c->places[i] = --c->starts[b->is_settled ? c->mask + 1 : value & c->mask];
            c->features[c->places[i]] = (feature){value, (uint32_t)owner, NEITHER};
        }
    }
    return true;
}

static PyObject *create(PyObject *Py_UNUSED(module), PyObject *items)
{
    Py_ssize_t count = PyTuple_Size(items);
    if (count < 0)
        return NULL;
    cover *c = PyMem_Calloc(1, sizeof *c);
    PyObject *capsule = c ? PyCapsule_New(c, NAME, release) : PyErr_NoMemory();
    if (!capsule) {
        PyMem_Free(c);
        return NULL;
    }
    c->count = (size_t)count;
    c->blocks = PyMem_Calloc(c->count + 1, sizeof *c->blocks);
    c->touched = PyMem_Calloc(c->count + 1, sizeof *c->touched);
    if (!(c->blocks && c->touched ? fill(c, items) : !!PyErr_NoMemory()))
        Py_CLEAR(capsule);
    return capsule;
}

static PyMethodDef methods[] = {
    {"create", create, METH_O, NULL},
    {"gain", gain, METH_VARARGS, NULL},
    {"promote", promote, METH_VARARGS, NULL},
    {"outcome", outcome, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "cfs.recompress.similar._cover",
                                        .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__cover(void)
{
    return PyModule_Create(&definition);
}
