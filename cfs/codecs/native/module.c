/* The Python face of the kernels. Every call that codes releases the GIL, and takes many blocks at once
 * so that a worker seldom has to win it back. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "delta/delta.h"
#include "kernel.h"
#include "media/recognise.h"
#include "train.h"

#define PRIMED_CAPSULE "cfs.primed"
#define MAX_CAPACITY ((Py_ssize_t)1 << 30)

static const cfs_kernel *by_id[256];

typedef struct {
    const cfs_kernel *kernel;
    PyObject *dictionary; /* keeps the bytes alive for `state` */
    void *state;
} primed_kernel;

static PyObject *fail(ptrdiff_t status)
{
    if (status == CFS_NO_MEMORY)
        return PyErr_NoMemory();
    PyErr_SetString(PyExc_ValueError, "malformed payload");
    return NULL;
}

/* Resolve an id and a capsule (or None); returns NULL with an exception set. */
static const cfs_kernel *resolve(unsigned char id, PyObject *capsule, void **state)
{
    const cfs_kernel *kernel = by_id[id];
    *state = NULL;
    if (!kernel) {
        PyErr_Format(PyExc_ValueError, "no codec has id %d", id);
        return NULL;
    }
    if (capsule == Py_None)
        return kernel;
    primed_kernel *primed = PyCapsule_GetPointer(capsule, PRIMED_CAPSULE);
    if (!primed)
        return NULL;
    if (primed->kernel != kernel) {
        PyErr_SetString(PyExc_ValueError, "primed for another codec");
        return NULL;
    }
    *state = primed->state;
    return kernel;
}

static int read_options(const cfs_kernel *kernel, PyObject *tuple, int *values)
{
    for (Py_ssize_t i = 0; kernel->options[i].name; i++) {
        const cfs_option *option = &kernel->options[i];
        PyObject *item = PyTuple_GetItem(tuple, i);
        long value = item ? PyLong_AsLong(item) : -1;
        if (PyErr_Occurred())
            return -1;
        if (value < option->least || value > option->most) {
            PyErr_Format(PyExc_ValueError, "%s is out of range", option->name);
            return -1;
        }
        values[i] = (int)value;
    }
    return 0;
}

static int check_size(Py_ssize_t size)
{
    if (size >= 1 && (size_t)size <= CFS_MAX_INPUT)
        return 0;
    PyErr_Format(PyExc_ValueError, "a block holds at most %zu bytes, not %zd", CFS_MAX_INPUT, size);
    return -1;
}

/* One input of `encode_each`. */
typedef struct {
    Py_buffer data;
    Py_ssize_t capacity;
    ptrdiff_t length;
} input;

/* On success the caller must release the data. */
static int read_input(PyObject *item, input *out)
{
    if (!PyArg_ParseTuple(item, "y*n", &out->data, &out->capacity))
        return -1;
    if (out->capacity < 0 || out->capacity > MAX_CAPACITY)
        PyErr_SetString(PyExc_ValueError, "the capacity is out of range");
    else if (!check_size(out->data.len))
        return 0;
    PyBuffer_Release(&out->data);
    return -1;
}

static PyObject *list_payloads(const input *inputs, Py_ssize_t count, const uint8_t *encoded)
{
    PyObject *payloads = PyList_New(count);
    for (Py_ssize_t i = 0; payloads && i < count; i++) {
        ptrdiff_t length = inputs[i].length;
        PyObject *payload;
        if (length >= 0) {
            payload = PyBytes_FromStringAndSize((const char *)encoded, length);
            encoded += length;
        } else {
            payload = length == CFS_NO_ROOM ? Py_NewRef(Py_None) : fail(length);
        }
        if (payload)
            PyList_SET_ITEM(payloads, i, payload);
        else
            Py_CLEAR(payloads);
    }
    return payloads;
}

/* Encode a tuple of (data, capacity) into a list of payloads, with None for each that doesn't fit. */
static PyObject *encode_each(PyObject *Py_UNUSED(module), PyObject *args)
{
    unsigned char id;
    PyObject *items, *tuple, *capsule, *payloads = NULL;
    int options[CFS_MAX_OPTIONS];
    void *state;
    if (!PyArg_ParseTuple(args, "bO!O!O", &id, &PyTuple_Type, &items, &PyTuple_Type, &tuple, &capsule))
        return NULL;
    const cfs_kernel *kernel = resolve(id, capsule, &state);
    if (!kernel || read_options(kernel, tuple, options))
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(items), held = 0;
    input *inputs = PyMem_New(input, (size_t)count);
    if (!inputs)
        return PyErr_NoMemory();
    uint64_t room = 0;
    while (held < count && !read_input(PyTuple_GET_ITEM(items, held), &inputs[held]))
        room += (uint64_t)inputs[held++].capacity;
    /* Encoded aside and copied: shrinking a large bytes object makes malloc map a new one each time. */
    uint8_t *encoded = held == count && room <= PY_SSIZE_T_MAX ? PyMem_RawMalloc((size_t)room) : NULL;
    if (encoded) {
        uint8_t *out = encoded;
        Py_BEGIN_ALLOW_THREADS
        for (input *in = inputs; in < inputs + count; in++) {
            in->length = kernel->encode(in->data.buf, (size_t)in->data.len, out, (size_t)in->capacity,
                                        options, state);
            out += in->length > 0 ? in->length : 0;
        }
        Py_END_ALLOW_THREADS
        payloads = list_payloads(inputs, count, encoded);
    } else if (held == count) {
        PyErr_NoMemory();
    }
    PyMem_RawFree(encoded);
    while (held)
        PyBuffer_Release(&inputs[--held].data);
    PyMem_Free(inputs);
    return payloads;
}

/* One payload of `decode_joined`; with no kernel, it is the plain bytes. */
typedef struct {
    const cfs_kernel *kernel;
    void *state;
    Py_buffer payload;
    Py_ssize_t size;
} piece;

/* On success the caller must release the payload. */
static int read_piece(PyObject *item, piece *out)
{
    unsigned char id;
    PyObject *capsule;
    if (!PyArg_ParseTuple(item, "by*nO", &id, &out->payload, &out->size, &capsule))
        return -1;
    out->kernel = id ? resolve(id, capsule, &out->state) : NULL;
    if (!id && out->payload.len != out->size)
        fail(CFS_MALFORMED);
    if (!PyErr_Occurred() && !check_size(out->size))
        return 0;
    PyBuffer_Release(&out->payload);
    return -1;
}

static int decode_pieces(const piece *pieces, Py_ssize_t count, uint8_t *out)
{
    int status = 0;
    for (const piece *p = pieces; p < pieces + count && !status; out += p++->size) {
        if (p->kernel)
            status = p->kernel->decode(p->payload.buf, (size_t)p->payload.len, out, (size_t)p->size,
                                       p->state);
        else
            memcpy(out, p->payload.buf, (size_t)p->size);
    }
    return status;
}

/* Decode a tuple of (id, payload, size, primed) into one bytes object. */
static PyObject *decode_joined(PyObject *Py_UNUSED(module), PyObject *items)
{
    Py_ssize_t count = PyTuple_Size(items), held = 0, total = 0;
    if (count < 0)
        return NULL;
    piece *pieces = PyMem_New(piece, (size_t)count);
    if (!pieces)
        return PyErr_NoMemory();
    while (held < count && !read_piece(PyTuple_GET_ITEM(items, held), &pieces[held]))
        total += pieces[held++].size;
    PyObject *data = held == count ? PyBytes_FromStringAndSize(NULL, total) : NULL;
    if (data) {
        int status;
        uint8_t *out = (uint8_t *)PyBytes_AS_STRING(data);
        Py_BEGIN_ALLOW_THREADS
        status = decode_pieces(pieces, count, out);
        Py_END_ALLOW_THREADS
        if (status)
            Py_SETREF(data, fail(status));
    }
    while (held)
        PyBuffer_Release(&pieces[--held].payload);
    PyMem_Free(pieces);
    return data;
}

/* As `resolve`, for coding `size` bytes against a base. */
static const cfs_kernel *resolve_delta(unsigned char id, PyObject *capsule, void **state, Py_ssize_t size,
                                       const Py_buffer *base)
{
    const cfs_kernel *kernel = resolve(id, capsule, state);
    if (!kernel || check_size(size))
        return NULL;
    if (!kernel->encode_gaps)
        PyErr_Format(PyExc_ValueError, "%s takes no base", kernel->name);
    else if (base->len < 1 || (size_t)base->len > CFS_MAX_BASE)
        PyErr_Format(PyExc_ValueError, "a base holds 1 to %zu bytes", CFS_MAX_BASE);
    return PyErr_Occurred() ? NULL : kernel;
}

/* Encode (id, data, base, capacity, least copy, effort, primed) into a payload, or None if it doesn't fit. */
static PyObject *encode_delta(PyObject *Py_UNUSED(module), PyObject *args)
{
    unsigned char id;
    unsigned short least, effort;
    input in;
    Py_buffer base;
    PyObject *capsule, *payloads = NULL;
    void *state;
    if (!PyArg_ParseTuple(args, "by*y*nHHO", &id, &in.data, &base, &in.capacity, &least, &effort, &capsule))
        return NULL;
    const cfs_kernel *kernel = resolve_delta(id, capsule, &state, in.data.len, &base);
    uint8_t *encoded = NULL;
    if (kernel && (in.capacity < 0 || in.capacity > MAX_CAPACITY || least < DELTA_LEAST_COPY)) {
        PyErr_SetString(PyExc_ValueError, "the capacity or the least copy is out of range");
    } else if (kernel && (encoded = PyMem_RawMalloc((size_t)in.capacity))) {
        Py_BEGIN_ALLOW_THREADS
        in.length = cfs_delta_encode(kernel, in.data.buf, (size_t)in.data.len, (cfs_base){base.buf, (size_t)base.len},
                                     encoded, (size_t)in.capacity, (delta_options){least, effort}, state);
        Py_END_ALLOW_THREADS
        payloads = list_payloads(&in, 1, encoded);
    } else if (kernel) {
        PyErr_NoMemory();
    }
    PyMem_RawFree(encoded);
    PyBuffer_Release(&in.data);
    PyBuffer_Release(&base);
    if (payloads)
        Py_SETREF(payloads, Py_NewRef(PyList_GET_ITEM(payloads, 0)));
    return payloads;
}

/* From (data, base), return the bytes that no copy from the base covers, and the number of copies. */
static PyObject *gaps(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *data, *base;
    Py_ssize_t size, base_size;
    if (!PyArg_ParseTuple(args, "y#y#", &data, &size, &base, &base_size) || check_size(size))
        return NULL;
    if ((size_t)base_size > CFS_MAX_BASE)
        return PyErr_Format(PyExc_ValueError, "a base holds at most %zu bytes", CFS_MAX_BASE);
    uint8_t *left = PyMem_RawMalloc((size_t)size);
    if (!left)
        return PyErr_NoMemory();
    size_t copies;
    ptrdiff_t length;
    Py_BEGIN_ALLOW_THREADS
    length = cfs_delta_gaps((const uint8_t *)data, (size_t)size, (cfs_base){(const uint8_t *)base, (size_t)base_size},
                            left, &copies);
    Py_END_ALLOW_THREADS
    PyObject *result = length < 0 ? fail(length) : Py_BuildValue("y#n", left, (Py_ssize_t)length, (Py_ssize_t)copies);
    PyMem_RawFree(left);
    return result;
}

/* Decode (id, payload, size, base, primed). */
static PyObject *decode_delta(PyObject *Py_UNUSED(module), PyObject *args)
{
    unsigned char id;
    Py_buffer payload, base;
    Py_ssize_t size;
    PyObject *capsule;
    void *state;
    if (!PyArg_ParseTuple(args, "by*ny*O", &id, &payload, &size, &base, &capsule))
        return NULL;
    const cfs_kernel *kernel = resolve_delta(id, capsule, &state, size, &base);
    PyObject *data = kernel ? PyBytes_FromStringAndSize(NULL, size) : NULL;
    if (data) {
        int status;
        uint8_t *out = (uint8_t *)PyBytes_AS_STRING(data);
        Py_BEGIN_ALLOW_THREADS
        status = cfs_delta_decode(kernel, payload.buf, (size_t)payload.len, (cfs_base){base.buf, (size_t)base.len},
                                  out, (size_t)size, state);
        Py_END_ALLOW_THREADS
        if (status)
            Py_SETREF(data, fail(status));
    }
    PyBuffer_Release(&payload);
    PyBuffer_Release(&base);
    return data;
}

static void release_primed(PyObject *capsule)
{
    primed_kernel *primed = PyCapsule_GetPointer(capsule, PRIMED_CAPSULE);
    primed->kernel->release(primed->state);
    Py_DECREF(primed->dictionary);
    PyMem_Free(primed);
}

static PyObject *prime(PyObject *Py_UNUSED(module), PyObject *args)
{
    unsigned char id;
    PyObject *dictionary;
    void *state;
    if (!PyArg_ParseTuple(args, "bS", &id, &dictionary))
        return NULL;
    const cfs_kernel *kernel = resolve(id, Py_None, &state);
    if (!kernel)
        return NULL;
    size_t size = (size_t)PyBytes_GET_SIZE(dictionary);
    if (!kernel->prime)
        return PyErr_Format(PyExc_ValueError, "%s takes no dictionary", kernel->name);
    if (size < 1 || size > CFS_MAX_DICTIONARY)
        return PyErr_Format(PyExc_ValueError, "a dictionary holds 1 to %zu bytes", CFS_MAX_DICTIONARY);

    primed_kernel *primed = PyMem_Malloc(sizeof *primed);
    if (!primed)
        return PyErr_NoMemory();
    const uint8_t *bytes = (const uint8_t *)PyBytes_AS_STRING(dictionary);
    Py_BEGIN_ALLOW_THREADS
    state = kernel->prime(bytes, size);
    Py_END_ALLOW_THREADS
    *primed = (primed_kernel){kernel, dictionary, state};
    PyObject *capsule = state ? PyCapsule_New(primed, PRIMED_CAPSULE, release_primed) : PyErr_NoMemory();
    if (capsule) {
        Py_INCREF(dictionary);
        return capsule;
    }
    if (state)
        kernel->release(state);
    PyMem_Free(primed);
    return NULL;
}

static PyObject *train(PyObject *Py_UNUSED(module), PyObject *args)
{
    const char *bytes, *ends;
    Py_ssize_t total, ends_size, capacity;
    Py_buffer stop;
    if (!PyArg_ParseTuple(args, "y#y#ny*", &bytes, &total, &ends, &ends_size, &capacity, &stop))
        return NULL;
    cfs_samples samples = {(const uint8_t *)bytes, (const uint32_t *)ends, ends_size / sizeof(uint32_t),
                           stop.buf};
    int valid = (size_t)capacity <= CFS_MAX_DICTIONARY && stop.len == 1;
    valid &= cfs_sample_start(samples, samples.count) == (size_t)total;
    for (size_t i = 1; i < samples.count; i++)
        valid &= samples.ends[i - 1] <= samples.ends[i];
    if (!valid)
        PyErr_SetString(PyExc_ValueError, "the samples' ends or the dictionary's size are out of range");
    PyObject *dictionary = valid ? PyBytes_FromStringAndSize(NULL, capacity) : NULL;
    if (dictionary) {
        ptrdiff_t length;
        uint8_t *out = (uint8_t *)PyBytes_AS_STRING(dictionary);
        Py_BEGIN_ALLOW_THREADS
        length = cfs_train(samples, out, (size_t)capacity);
        Py_END_ALLOW_THREADS
        if (length >= 0)
            _PyBytes_Resize(&dictionary, length);
        else
            Py_SETREF(dictionary, fail(length));
    }
    PyBuffer_Release(&stop);
    return dictionary;
}

static PyObject *recognise(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer data;
    if (!PyArg_ParseTuple(args, "y*", &data))
        return NULL;
    /* This takes microseconds, less than winning back the GIL would. */
    media_likeness found = media_recognise(data.buf, (size_t)data.len);
    PyBuffer_Release(&data);
    return Py_BuildValue("nN", (Py_ssize_t)found.samples, PyBool_FromLong(found.bilevel));
}

static PyObject *describe(const cfs_kernel *kernel, const char *group)
{
    Py_ssize_t count = 0;
    while (kernel->options[count].name)
        count++;
    PyObject *options = PyTuple_New(count);
    for (Py_ssize_t i = 0; options && i < count; i++) {
        const cfs_option *o = &kernel->options[i];
        PyObject *item = Py_BuildValue("siii", o->name, o->standard, o->least, o->most);
        if (item)
            PyTuple_SET_ITEM(options, i, item);
        else
            Py_CLEAR(options);
    }
    return Py_BuildValue("sisNOs", kernel->name, kernel->id, kernel->summary, options,
                         kernel->prime ? Py_True : Py_False, group);
}

static int register_family(PyObject *list, const cfs_kernel *const *family, const char *group)
{
    for (const cfs_kernel *const *kernel = family; *kernel; kernel++) {
        by_id[(*kernel)->id] = *kernel;
        PyObject *row = describe(*kernel, group);
        int status = row ? PyList_Append(list, row) : -1;
        Py_XDECREF(row);
        if (status)
            return -1;
    }
    return 0;
}

static PyMethodDef methods[] = {
    {"encode_each", encode_each, METH_VARARGS, NULL},
    {"decode_joined", decode_joined, METH_O, NULL},
    {"encode_delta", encode_delta, METH_VARARGS, NULL},
    {"decode_delta", decode_delta, METH_VARARGS, NULL},
    {"gaps", gaps, METH_VARARGS, NULL},
    {"prime", prime, METH_VARARGS, NULL},
    {"recognise", recognise, METH_VARARGS, NULL},
    {"train", train, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "cfs.codecs._native",
                                        .m_size = -1, .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void)
{
    PyObject *module = PyModule_Create(&definition), *kernels = PyList_New(0);
    if (!module || !kernels || register_family(kernels, cfs_lz_kernels, "tier") ||
        register_family(kernels, cfs_model_kernels, "tier") ||
        register_family(kernels, cfs_media_kernels, "media") ||
        register_family(kernels, cfs_paper_kernels, "paper") ||
        PyModule_AddObjectRef(module, "KERNELS", kernels))
        Py_CLEAR(module);
    Py_XDECREF(kernels);
    return module;
}
