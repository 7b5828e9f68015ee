package rpc

import (
	"encoding/binary"
	"errors"
)

var errMalformed = errors.New("malformed libvirt message")

type encoder []byte

func (e *encoder) words(words ...uint32) {
	for _, word := range words {
		*e = binary.BigEndian.AppendUint32(*e, word)
	}
}

func (e *encoder) bytes(data []byte) {
	e.words(uint32(len(data)))
	*e = append(append(*e, data...), make([]byte, -len(data)&3)...)
}

func (e *encoder) optional(text string) {
	if text == "" {
		e.words(0)
		return
	}
	e.words(1)
	e.bytes([]byte(text))
}

// A decoder returns zeroes once it has run short, and then has an error.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) take(size uint64) []byte {
	if d.err != nil || size > uint64(len(d.rest)) {
		d.err = errMalformed
		return make([]byte, min(size, 8))
	}
	taken := d.rest[:size]
	d.rest = d.rest[size:]
	return taken
}

func (d *decoder) word() uint32 { return binary.BigEndian.Uint32(d.take(4)) }

func (d *decoder) bytes() []byte {
	size := uint64(d.word())
	data := d.take(size)
	d.take(-size & 3)
	return data
}

func (d *decoder) optional() string {
	if d.word() == 0 {
		return ""
	}
	return string(d.bytes())
}

// Words encodes a payload of 32-bit numbers.
func Words(words ...uint32) []byte {
	var e encoder
	e.words(words...)
	return e
}

// Word decodes a payload that starts with a 32-bit number.
func Word(payload []byte) (uint32, error) {
	d := decoder{rest: payload}
	return d.word(), d.err
}
