package precopy

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"

	"handoff/migrate/internal/qemustream"
)

const (
	commandPing    = 2
	commandAdvise  = 3
	commandListen  = 4
	commandRun     = 5
	commandDiscard = 6
	commandPackage = 7

	returnPong = 2
	pingSize   = 4
)

func (f *flattener) command() error {
	code, arguments := f.in.Command()
	switch {
	case f.in.err != nil:
		return f.in.err
	case !f.PostCopy:
	// QEMU sends each page again that it tells the destination to discard.
	case code == commandAdvise || code == commandDiscard:
		f.in.release()
		return nil
	case code == commandPackage && len(arguments) == 4:
		return f.keepDevices(binary.BigEndian.Uint32(arguments))
	}
	return f.passOn()
}

func commandOf(code, length uint16) []byte {
	command := binary.BigEndian.AppendUint16([]byte{qemustream.SectionCommand}, code)
	return binary.BigEndian.AppendUint16(command, length)
}

// keepDevices takes the package with which QEMU switches. It has the state of all devices,
// between commands that would have the destination run without the rest of memory.
func (f *flattener) keepDevices(size uint32) error {
	f.in.release()
	f.in.take(int(size))
	if f.in.err != nil {
		return f.in.err
	}
	devices, listens := bytes.CutPrefix(f.in.release(), commandOf(commandListen, 0))
	devices, runs := bytes.CutSuffix(devices, commandOf(commandRun, 0))
	if !listens || !runs {
		return errors.New("this QEMU switches to post-copy in a way that Handoff does not know; upgrade Handoff")
	}
	devices, pongs := cutPings(devices)
	f.devices = append([]byte{}, devices...)
	f.channels.draining.Set()
	f.Switched(pongs)
	return nil
}

// cutPings takes the pings off the end of a package. QEMU from 10.2 on waits for their answers.
func cutPings(data []byte) (rest, pongs []byte) {
	ping := commandOf(commandPing, pingSize)
	for len(data) >= pingSize && bytes.HasSuffix(data[:len(data)-pingSize], ping) {
		pongs = slices.Concat([]byte{0, returnPong, 0, pingSize}, data[len(data)-pingSize:], pongs)
		data = data[:len(data)-pingSize-len(ping)]
	}
	return data, pongs
}

// endPostCopy ends the stream as pre-copy would. The destination's QEMU waits for a
// description of the devices, though it does not read it.
func (f *flattener) endPostCopy() error {
	const text = `{"devices": []}`
	ending := binary.BigEndian.AppendUint32([]byte{qemustream.EOF, qemustream.Description}, uint32(len(text)))
	_, err := f.out.Write(slices.Concat(f.devices, ending, []byte(text)))
	return err
}
