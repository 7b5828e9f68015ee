package reduce

import (
	"bytes"
	"errors"
	"io"
	"sync"

	"github.com/dsnet/compress/bzip2"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/s2"
	"github.com/klauspost/compress/zstd"
)

// A codec is given a dictionary only in the Similar modes.
type codec struct {
	name   string
	levels uint8
	// What pack returns lasts until the core's next segment.
	pack func(c *core, level int, dictionary, plain []byte) ([]byte, error)
	// unpack may use room, and must not produce much more than that holds.
	unpack func(dictionary, packed, room []byte) ([]byte, error)
}

var codecs = [...]codec{
	None:  {"none", 0, packNone, unpackNone},
	S2:    {"s2", 0, packS2, unpackS2},
	Zstd:  {"zstd", 4, packZstd, unpackZstd},
	Gzip:  {"gzip", 9, packGzip, unpackGzip},
	Bzip2: {"bzip2", 9, packBzip2, unpackBzip2},
	LZMA:  {"lzma", 9, packLZMA, unpackLZMA},
	TPAQ:  {"tpaq", 2, packTPAQ, unpackTPAQ},
}

func packNone(_ *core, _ int, _, plain []byte) ([]byte, error) { return plain, nil }

func unpackNone(_, packed, _ []byte) ([]byte, error) { return packed, nil }

func packS2(c *core, _ int, _, plain []byte) ([]byte, error) {
	c.packed = s2.Encode(c.packed[:cap(c.packed)], plain) //nolint:staticcheck // s2 is frozen, which suits a wire format
	return c.packed, nil
}

func unpackS2(_, packed, room []byte) ([]byte, error) {
	if stated, err := s2.DecodedLen(packed); err != nil || stated != len(room) {
		return nil, s2.ErrCorrupt
	}
	return s2.Decode(room, packed)
}

const (
	zstdWindow     = 8 << 20
	maxZstdWindow  = 16 << 20
	zstdDictionary = 1
)

// zstdTables has the size of each level's.
var zstdTables = [...]int64{1: 1 << 20, 2: 2 << 20, 3: 5 << 20, 4: 35 << 20}

func (c *core) zstdEncoder(level int, hasDictionary bool) (_ *zstd.Encoder, err error) {
	t := c.tablesFor(tableKind{Zstd, uint8(level), hasDictionary})
	if t.zstd == nil {
		t.zstd, err = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.EncoderLevel(level)), zstd.WithEncoderConcurrency(1),
			zstd.WithEncoderCRC(false), zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true))
	}
	return t.zstd, err
}

func packZstd(c *core, level int, dictionary, plain []byte) ([]byte, error) {
	encoder, err := c.zstdEncoder(level, len(dictionary) > 0)
	if err != nil {
		return nil, err
	}
	if len(dictionary) == 0 {
		c.packed = encoder.EncodeAll(plain, c.packed[:0])
		return c.packed, nil
	}
	// After a reset, EncodeAll would index the dictionary a second time.
	return packStream(plain, func(w io.Writer) (*zstd.Encoder, error) {
		return encoder, encoder.ResetWithOptions(w, zstd.WithEncoderDictRaw(zstdDictionary, dictionary))
	})
}

func newZstdDecoder(options ...zstd.DOption) (*zstd.Decoder, error) {
	return zstd.NewReader(nil, append(options, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(maxZstdWindow))...)
}

var sharedZstdDecoder = sync.OnceValues(func() (*zstd.Decoder, error) { return newZstdDecoder() })

func unpackZstd(dictionary, packed, room []byte) ([]byte, error) {
	decoder, err := sharedZstdDecoder()
	if len(dictionary) > 0 {
		decoder, err = newZstdDecoder(zstd.WithDecoderDictRaw(zstdDictionary, dictionary), zstd.WithDecoderConcurrency(1))
		if err == nil {
			defer decoder.Close()
		}
	}
	if err != nil {
		return nil, err
	}
	return decoder.DecodeAll(packed, room[:0])
}

func packStream[W io.WriteCloser](plain []byte, open func(io.Writer) (W, error)) ([]byte, error) {
	packed := bytes.NewBuffer(make([]byte, 0, len(plain)/2))
	w, err := open(packed)
	if err != nil {
		return nil, err
	}
	_, err = w.Write(plain)
	err = errors.Join(err, w.Close())
	return packed.Bytes(), err
}

func unpackStream[R io.Reader](room []byte, r R, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	_, err = io.ReadFull(r, room)
	return room, err
}

func packGzip(_ *core, level int, _, plain []byte) ([]byte, error) {
	return packStream(plain, func(w io.Writer) (*gzip.Writer, error) { return gzip.NewWriterLevel(w, level) })
}

func unpackGzip(_, packed, room []byte) ([]byte, error) {
	r, err := gzip.NewReader(bytes.NewReader(packed))
	return unpackStream(room, r, err)
}

func packBzip2(_ *core, level int, _, plain []byte) ([]byte, error) {
	return packStream(plain, func(w io.Writer) (*bzip2.Writer, error) {
		return bzip2.NewWriter(w, &bzip2.WriterConfig{Level: level})
	})
}

func unpackBzip2(_, packed, room []byte) ([]byte, error) {
	r, err := bzip2.NewReader(bytes.NewReader(packed), nil)
	return unpackStream(room, r, err)
}
