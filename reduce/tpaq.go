package reduce

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"runtime"

	"github.com/flanglet/kanzi-go/v2/bitstream"
	"github.com/flanglet/kanzi-go/v2/entropy"
)

// A segment in a TPAQ mode is its level, and then kanzi's binary code of it. The model has first
// learned the dictionary, which takes as long as coding that would.

// Decoders returns how many segments in a TPAQ mode this host unpacks at once.
func Decoders() int { return min(runtime.GOMAXPROCS(0), maxDecoding) }

const (
	// Stored overlays depend on this version of kanzi's model.
	kanziFormat  = 7
	kanziBuffers = 64 << 10
)

func newModel(level int, dictionary []byte, size int) (*entropy.TPAQPredictor, error) {
	window := uint(1) << bits.Len(uint(len(dictionary)+size))
	options := map[string]any{"entropy": "TPAQ", "bsVersion": uint(kanziFormat), "blockSize": window, "size": uint(1 << 18)}
	model, err := entropy.NewTPAQPredictor(&options)
	if err != nil {
		return nil, err
	}
	for _, b := range dictionary {
		for bit := 7; bit >= 0; bit-- {
			model.Update(b >> bit & 1)
		}
	}
	return model, nil
}

type closingBuffer struct{ bytes.Buffer }

func (*closingBuffer) Close() error { return nil }

func packTPAQ(_ *core, level int, dictionary, plain []byte) ([]byte, error) {
	model, err := newModel(level, dictionary, len(plain))
	if err != nil {
		return nil, err
	}
	var packed closingBuffer
	packed.WriteByte(byte(level))
	stream, err := bitstream.NewDefaultOutputBitStream(&packed, kanziBuffers)
	if err != nil {
		return nil, err
	}
	encoder, err := entropy.NewBinaryEntropyEncoder(stream, model)
	if err != nil {
		return nil, err
	}
	_, err = encoder.Write(plain)
	encoder.Dispose()
	err = errors.Join(err, stream.Close())
	return packed.Bytes(), err
}

func unpackTPAQ(dictionary, packed, room []byte) (_ []byte, err error) {
	// kanzi's streams panic at their end.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("%v", cause)
		}
	}()
	model, err := newModel(int(packed[0]), dictionary, len(room))
	if err != nil {
		return nil, err
	}
	stream, err := bitstream.NewDefaultInputBitStream(io.NopCloser(bytes.NewReader(packed[1:])), kanziBuffers)
	if err != nil {
		return nil, err
	}
	decoder, err := entropy.NewBinaryEntropyDecoder(stream, model)
	if err != nil {
		return nil, err
	}
	_, err = decoder.Read(room)
	return room, err
}
