// Package nbd is both ends of the Network Block Device protocol, as far as a
// disk mirror uses it: writes, zeroes and flushes. Only the client reads. A Reader
// also asks which blocks are zeroes or dirty, as a backup does.
package nbd

import (
	"encoding/binary"
	"errors"
	"io"
)

const (
	magicServer      = 0x4e42444d41474943
	magicOption      = 0x49484156454f5054
	magicOptionReply = 0x0003e889045565a9
	magicRequest     = 0x25609513
	magicReply       = 0x67446698
	magicChunk       = 0x668e33ef

	fixedNewstyle = 1

	optionStartTLS   = 5
	optionGo         = 7
	optionStructured = 8
	optionSetContext = 10

	replyAck         = 1
	replyInfo        = 3
	replyContext     = 4
	replyError       = 1 << 31
	replyUnsupported = replyError | 1
	replyUnknown     = replyError | 6

	infoExport    = 0
	infoBlockSize = 3

	// Has flags, flush, FUA, trim, write zeroes, fast zero.
	exportFlags = 1<<0 | 1<<2 | 1<<3 | 1<<5 | 1<<6 | 1<<11

	commandRead        = 0
	commandWrite       = 1
	commandDisconnect  = 2
	commandFlush       = 3
	commandTrim        = 4
	commandWriteZeroes = 6
	commandBlockStatus = 7

	// A structured reply is chunks of these kinds, the last of which has the flag chunkDone.
	chunkNone   = 0
	chunkData   = 1
	chunkHole   = 2
	chunkStatus = 5
	chunkError  = 1 << 15
	chunkDone   = 1

	errnoInvalid = 22

	// SectorSize is the alignment of every request.
	SectorSize = 512
	maxWrite   = 4 << 20
	maxZero    = 1 << 30
	maxStatus  = 1 << 31
	maxOption  = 8 << 10
	maxOptions = 32
)

var errProtocol = errors.New("malformed NBD message")

type greeting struct {
	Server, Option uint64
	Flags          uint16
}

type option struct {
	Magic          uint64
	Option, Length uint32
}

type optionReply struct {
	Magic                uint64
	Option, Kind, Length uint32
}

type exportInfo struct {
	Kind  uint16
	Size  uint64
	Flags uint16
}

type blockSizeInfo struct {
	Kind                        uint16
	Minimum, Preferred, Maximum uint32
}

type request struct {
	Magic          uint32
	Flags, Command uint16
	Handle, Offset uint64
	Length         uint32
}

type reply struct {
	Magic, Errno uint32
	Handle       uint64
}

type chunk struct {
	Magic       uint32
	Flags, Kind uint16
	Handle      uint64
	Length      uint32
}

type message interface {
	uint32 | uint64 | greeting | option | optionReply | exportInfo | blockSizeInfo | request | reply | chunk | Range
}

func read[M message](r io.Reader) (m M, err error) {
	err = binary.Read(r, binary.BigEndian, &m)
	return m, err
}

func encode[M message](m M) []byte {
	encoded, _ := binary.Append(nil, binary.BigEndian, m) // This cannot fail, since every message has a fixed size.
	return encoded
}

func readOptionData(r io.Reader, length uint32) ([]byte, error) {
	if length > maxOption {
		return nil, errProtocol
	}
	data := make([]byte, length)
	_, err := io.ReadFull(r, data)
	return data, err
}
