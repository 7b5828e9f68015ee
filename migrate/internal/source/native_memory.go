package source

import (
	"bufio"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"time"

	"handoff/internal/syncx"
	"handoff/migrate/internal/precopy"
	"handoff/migrate/internal/protocol"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/qemu"
)

// nativeMemory takes QEMU's connections for memory: its main stream, and with --parallel its channels.
type nativeMemory struct {
	ports  *nativePorts
	client *protocol.Client
	// send is given the plain stream, and streamEnded is set once it has seen the end of that.
	send        func(io.Reader) error
	streamEnded *syncx.Latch

	mayPostCopy bool
	switched    *syncx.Latch
	noteSwitch  func()

	// channels has room for all that QEMU will open. It is never closed.
	channels chan io.Reader
	hasMain  atomic.Bool
	// returnPath may be used once the plain stream has ended.
	returnPath io.Writer
}

func (m *nativeMemory) take(socket net.Conn) error {
	conn, err := m.ports.secure(socket)
	if err != nil {
		return err
	}
	// It may be libvirt that connects. QEMU has the socket once something comes.
	stream := bufio.NewReader(conn)
	start, err := stream.Peek(precopy.MagicSize)
	if err == nil {
		m.ports.qemu.ShortenQueue(socket, qemuproc.Sends)
	}
	switch {
	case precopy.IsChannel(start):
		return m.takeChannel(stream)
	case !m.hasMain.Swap(true):
		return m.takeMain(stream, conn)
	case len(start) == 0:
		return nil // QEMU has given up, and libvirt says why.
	}
	return errors.New("QEMU opened a second connection for memory")
}

func (m *nativeMemory) takeChannel(stream io.Reader) error {
	select {
	case m.channels <- stream:
		<-m.ports.qemuFreed.Done()
		return nil
	default:
		return errors.New("QEMU opened more channels for memory than libvirt announced")
	}
}

func (m *nativeMemory) takeMain(stream io.Reader, returnPath io.Writer) error {
	tasks := m.ports.tasks
	m.returnPath = returnPath
	tasks.start(func() error { return m.relayReturnPath(returnPath) })
	if cap(m.channels) == 0 && !m.mayPostCopy {
		return m.send(stream)
	}
	migration := precopy.Migration{Main: stream, PostCopy: m.mayPostCopy, Switched: func(answers []byte) {
		m.noteSwitch()
		_, _ = returnPath.Write(answers) // If QEMU has gone, libvirt says why.
	}}
	for range cap(m.channels) {
		select {
		case channel := <-m.channels:
			migration.Channels = append(migration.Channels, channel)
		case <-tasks.ctx.Done():
			return nil
		}
	}
	m.flatten(migration)
	// The connection stays open for the return path, and QEMU is never left waiting to write.
	_, _ = io.Copy(io.Discard, stream)
	return nil
}

func (m *nativeMemory) flatten(migration precopy.Migration) {
	plain, into := io.Pipe()
	defer into.Close()
	m.ports.tasks.start(func() error {
		err := m.send(plain)
		return errors.Join(err, plain.Close())
	})
	err := precopy.Flatten(into, migration)
	// libvirt says why QEMU has given up. After the switch, libvirt may not be there to say it.
	if err != nil && (!errors.Is(err, precopy.ErrCutShort) || m.switched.IsSet()) {
		m.ports.tasks.fail(err)
	}
}

// relayReturnPath spares the switchover a round trip, by telling QEMU at once that its stream
// has been loaded. Finish is what checks that. While the link is down QEMU is left to wait,
// since until it is told, the migration can still be aborted.
func (m *nativeMemory) relayReturnPath(to io.Writer) error {
	const lately = 300 * time.Millisecond
	ctx, ended := m.ports.tasks.ctx, m.streamEnded.Done()
	for {
		var message []byte
		select {
		case message = <-m.client.ReturnPath:
		case <-ended:
			ended = nil
			if m.client.Session.Silence() < lately {
				message = []byte(qemu.Loaded)
			}
		case <-ctx.Done():
			return nil
		}
		isLast := string(message) == qemu.Loaded
		if isLast && m.switched.IsSet() {
			return nil // It is left to confirmLoaded.
		}
		_, _ = to.Write(message) // If QEMU has gone, libvirt says why.
		if isLast {
			return nil
		}
	}
}

// confirmLoaded is for when the destination holds the guest. After a switch to post-copy,
// libvirt may end a QEMU as soon as it has been told, whatever Finish says.
func (m *nativeMemory) confirmLoaded() {
	if m.switched.IsSet() {
		_, _ = io.WriteString(m.returnPath, qemu.Loaded) // If QEMU has gone, the settlement finds that.
	}
}
