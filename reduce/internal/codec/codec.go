// Package codec compresses and decompresses the bytes of one segment, and accounts for the memory that this takes.
package codec

import (
	"bytes"
	"errors"
	"io"

	"github.com/dsnet/compress/bzip2"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/s2"
)

// A Codec is a compression algorithm. Its value is part of the segment format.
type Codec uint8

// The codecs.
const (
	None Codec = iota
	S2
	Zstd
	Gzip
	Bzip2
	LZMA
	TPAQ
)

// An Implementation is the code of one codec. It is given a dictionary only in the modes that gather similar blocks.
type Implementation struct {
	Name string
	// Levels is the highest level, or 0 for a codec that has none.
	Levels uint8
	// What Pack returns lasts until the compressor's next segment.
	Pack func(c *Compressor, level int, dictionary, plain []byte) ([]byte, error)
	// Unpack may use room, and must not produce much more than that holds.
	Unpack func(dictionary, packed, room []byte) ([]byte, error)
}

// All has the implementation of each codec.
var All = [...]Implementation{
	None:  {"none", 0, packNone, unpackNone},
	S2:    {"s2", 0, packS2, unpackS2},
	Zstd:  {"zstd", 4, packZstd, unpackZstd},
	Gzip:  {"gzip", 9, packGzip, unpackGzip},
	Bzip2: {"bzip2", 9, packBzip2, unpackBzip2},
	LZMA:  {"lzma", 9, packLZMA, unpackLZMA},
	TPAQ:  {"tpaq", 2, packTPAQ, unpackTPAQ},
}

// TakesDictionary reports whether a codec can pack with a dictionary on this host.
func TakesDictionary(c Codec) bool { return c == Zstd || c == TPAQ || c == LZMA && HasLibLZMA() }

func packNone(_ *Compressor, _ int, _, plain []byte) ([]byte, error) { return plain, nil }

func unpackNone(_, packed, _ []byte) ([]byte, error) { return packed, nil }

func packS2(c *Compressor, _ int, _, plain []byte) ([]byte, error) {
	//nolint:staticcheck // s2 is frozen, which suits a wire format
	c.packed = s2.Encode(c.packed[:cap(c.packed)], plain)
	return c.packed, nil
}

func unpackS2(_, packed, room []byte) ([]byte, error) {
	if stated, err := s2.DecodedLen(packed); err != nil || stated != len(room) {
		return nil, s2.ErrCorrupt
	}
	return s2.Decode(room, packed)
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

func packGzip(_ *Compressor, level int, _, plain []byte) ([]byte, error) {
	return packStream(plain, func(w io.Writer) (*gzip.Writer, error) { return gzip.NewWriterLevel(w, level) })
}

func unpackGzip(_, packed, room []byte) ([]byte, error) {
	r, err := gzip.NewReader(bytes.NewReader(packed))
	return unpackStream(room, r, err)
}

func packBzip2(_ *Compressor, level int, _, plain []byte) ([]byte, error) {
	return packStream(plain, func(w io.Writer) (*bzip2.Writer, error) {
		return bzip2.NewWriter(w, &bzip2.WriterConfig{Level: level})
	})
}

func unpackBzip2(_, packed, room []byte) ([]byte, error) {
	r, err := bzip2.NewReader(bytes.NewReader(packed), nil)
	return unpackStream(room, r, err)
}
