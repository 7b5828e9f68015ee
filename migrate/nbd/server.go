package nbd

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
)

// maxRequest is the largest request that clients are told to make.
// QEMU cuts its writes of zeroes to that size too, and a large disk has many.
const maxRequest = 1 << 30

// An Export takes a mirror's changes. Unless it is a Flusher, the server answers flushes by itself:
// the copy need not be durable until the guest is about to use it.
type Export interface {
	Size() int64
	// Write may keep data.
	Write(offset int64, data []byte) error
	Zero(offset, length int64) error
}

// A Flusher is an Export that chooses when a flush is answered.
type Flusher interface {
	Flush() error
}

// Serve answers one client until it disconnects. The open function returns nil
// for a name that it does not know.
func Serve(conn io.ReadWriter, open func(name string) Export) error {
	if err := greet(conn); err != nil {
		return ignoreEOF(err)
	}
	return serveGreeted(conn, open)
}

// ServeTLS is Serve for a client that must begin with TLS, unless config is nil.
func ServeTLS(conn net.Conn, config *tls.Config, open func(name string) Export) error {
	if config == nil {
		return Serve(conn, open)
	}
	if err := greet(conn); err != nil {
		return ignoreEOF(err)
	}
	first, err := read[option](conn)
	if err != nil {
		return ignoreEOF(err)
	}
	if first != (option{magicOption, optionStartTLS, 0}) {
		return errors.New("the NBD client did not ask for TLS")
	}
	if _, err := conn.Write(encode(optionReply{magicOptionReply, optionStartTLS, replyAck, 0})); err != nil {
		return err
	}
	return serveGreeted(tls.Server(conn, config), open)
}

func greet(conn io.ReadWriter) error {
	if _, err := conn.Write(encode(greeting{magicServer, magicOption, fixedNewstyle})); err != nil {
		return err
	}
	_, err := read[uint32](conn)
	return err
}

func serveGreeted(conn io.ReadWriter, open func(string) Export) error {
	in := bufio.NewReader(conn)
	export, err := negotiate(in, conn, open)
	var spare []byte
	for err == nil {
		var r request
		if r, err = read[request](in); err != nil || r.Command == commandDisconnect {
			break
		}
		var errno uint32
		if errno, err = perform(r, in, export, &spare); err == nil {
			_, err = conn.Write(encode(reply{magicReply, errno, r.Handle}))
		}
	}
	return ignoreEOF(err)
}

func ignoreEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func negotiate(in io.Reader, out io.Writer, open func(string) Export) (Export, error) {
	for range maxOptions {
		o, err := read[option](in)
		if err != nil {
			return nil, err
		}
		data, err := readOptionData(in, o.Length)
		if err != nil || o.Magic != magicOption {
			return nil, errProtocol
		}
		answer, export := answerOption(o.Option, data, open)
		if _, err := out.Write(answer); err != nil || export != nil {
			return export, err
		}
	}
	return nil, errProtocol
}

func answerOption(code uint32, data []byte, open func(string) Export) ([]byte, Export) {
	answer := func(kind uint32, data []byte) []byte {
		return append(encode(optionReply{magicOptionReply, code, kind, uint32(len(data))}), data...)
	}
	if code != optionGo || len(data) < 4 || int(binary.BigEndian.Uint32(data)) > len(data)-4 {
		return answer(replyUnsupported, nil), nil
	}
	export := open(string(data[4:][:binary.BigEndian.Uint32(data)]))
	if export == nil {
		return answer(replyUnknown, nil), nil
	}
	return slices.Concat(
		answer(replyInfo, encode(blockSizeInfo{infoBlockSize, SectorSize, 4096, maxRequest})),
		answer(replyInfo, encode(exportInfo{infoExport, uint64(export.Size()), exportFlags})),
		answer(replyAck, nil),
	), export
}

func perform(r request, in io.Reader, export Export, spare *[]byte) (errno uint32, err error) {
	size := uint64(export.Size())
	if r.Magic != magicRequest || r.Offset > size || uint64(r.Length) > size-r.Offset {
		return 0, fmt.Errorf("%w: %d bytes at %d, on a disk of %d", errProtocol, r.Length, r.Offset, size)
	}
	switch r.Command {
	case commandWrite:
		return 0, takeWrite(int64(r.Offset), int64(r.Length), in, export, spare)
	case commandTrim, commandWriteZeroes:
		return 0, export.Zero(int64(r.Offset), int64(r.Length))
	case commandFlush:
		if flusher, ok := export.(Flusher); ok {
			return 0, flusher.Flush()
		}
		return 0, nil
	}
	return errnoInvalid, nil
}

// takeWrite reads each piece into spare, and reuses that buffer unless the export may keep it.
func takeWrite(offset, length int64, in io.Reader, export Export, spare *[]byte) (err error) {
	for end := offset + length; offset < end && err == nil; offset += maxWrite {
		size := min(end-offset, maxWrite)
		data := slices.Grow(*spare, int(size))[:size]
		if _, err := io.ReadFull(in, data); err != nil {
			return io.ErrUnexpectedEOF
		}
		// A mirror reads and sends every cluster that is preallocated, though it holds nothing.
		if isZeroes(data) {
			*spare = data[:0]
			err = export.Zero(offset, size)
		} else {
			*spare = nil
			err = export.Write(offset, data)
		}
	}
	return err
}

func isZeroes(data []byte) bool {
	return len(data) > 0 && data[0] == 0 && bytes.Equal(data[1:], data[:len(data)-1])
}
