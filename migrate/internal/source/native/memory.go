package native

import (
	"bufio"
	"errors"
	"io"
	"net"
	"time"

	"handoff/migrate/internal/precopy"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/qemu"
	"handoff/migrate/rpc"
)

// takeMemory takes QEMU's main stream, or with --parallel one of its channels.
func (s *Server) takeMemory(socket net.Conn) error {
	conn, err := s.secure(socket)
	if err != nil {
		return err
	}
	// It may be libvirt that connects. QEMU has the socket once something comes.
	stream := bufio.NewReader(conn)
	start, err := stream.Peek(precopy.MagicSize)
	if err == nil {
		s.QEMU.ShortenQueue(socket, qemuproc.Sends)
	}
	switch {
	case precopy.IsChannel(start):
		return s.takeChannel(stream)
	case !s.hasMain.Swap(true):
		return s.takeMain(stream, conn)
	case len(start) == 0:
		return nil // QEMU has given up, and libvirt says why.
	}
	return errors.New("QEMU opened a second connection for memory")
}

func (s *Server) takeChannel(stream io.Reader) error {
	select {
	case s.channels <- stream:
		<-s.QEMUFreed.Done()
		return nil
	default:
		return errors.New("QEMU opened more channels for memory than libvirt announced")
	}
}

func (s *Server) takeMain(stream io.Reader, returnPath io.Writer) error {
	s.returnPath = returnPath
	s.Tasks.Start(func() error { return s.relayReturnPath(returnPath) })
	mayPostCopy := s.Migration.Flags.Has(rpc.PostCopy)
	if cap(s.channels) == 0 && !mayPostCopy {
		return s.SendMemory(stream)
	}
	migration := precopy.Migration{Main: stream, PostCopy: mayPostCopy, Switched: func(answers []byte) {
		s.NoteSwitch()
		_, _ = returnPath.Write(answers) // If QEMU has gone, libvirt says why.
	}}
	for range cap(s.channels) {
		select {
		case channel := <-s.channels:
			migration.Channels = append(migration.Channels, channel)
		case <-s.Tasks.Context().Done():
			return nil
		}
	}
	s.flatten(migration)
	// The connection stays open for the return path, and QEMU is never left waiting to write.
	_, _ = io.Copy(io.Discard, stream)
	return nil
}

func (s *Server) flatten(migration precopy.Migration) {
	plain, into := io.Pipe()
	defer into.Close()
	s.Tasks.Start(func() error {
		err := s.SendMemory(plain)
		return errors.Join(err, plain.Close())
	})
	err := precopy.Flatten(into, migration)
	// libvirt says why QEMU has given up. After the switch, libvirt may not be there to say it.
	if err != nil && (!errors.Is(err, precopy.ErrCutShort) || s.Switched.IsSet()) {
		s.Tasks.Fail(err)
	}
}

// relayReturnPath spares the switchover a round trip, by telling QEMU at once that its stream
// has been loaded. Finish is what checks that. While the link is down QEMU is left to wait,
// since until it is told, the migration can still be aborted.
func (s *Server) relayReturnPath(to io.Writer) error {
	const lately = 300 * time.Millisecond
	ctx, ended := s.Tasks.Context(), s.StreamEnded.Done()
	for {
		var message []byte
		select {
		case message = <-s.Client.ReturnPath:
		case <-ended:
			ended = nil
			if s.Client.Session.Silence() < lately {
				message = []byte(qemu.Loaded)
			}
		case <-ctx.Done():
			return nil
		}
		isLast := string(message) == qemu.Loaded
		if isLast && s.Switched.IsSet() {
			return nil // It is left to ConfirmLoaded.
		}
		_, _ = to.Write(message) // If QEMU has gone, libvirt says why.
		if isLast {
			return nil
		}
	}
}

// ConfirmLoaded is for when the destination holds the guest. After a switch to post-copy,
// libvirt may end a QEMU as soon as it has been told, whatever Finish says.
func (s *Server) ConfirmLoaded() {
	if s.Switched.IsSet() {
		_, _ = io.WriteString(s.returnPath, qemu.Loaded) // If QEMU has gone, the settlement finds that.
	}
}
