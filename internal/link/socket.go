package link

import (
	"bufio"
	"net"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// A socket lies beneath TLS, which would make a system call for each record of 16 KiB. On a
// fast link those calls, and the goroutines that they wake, cost more than the encryption.
type socket struct {
	net.Conn
	// in is nil until the peer is known, so that an unauthenticated connection gets no buffer. Only the reader uses it.
	in *bufio.Reader

	mu          sync.Mutex
	isGathering bool
	gathered    []byte
}

func (s *socket) readAhead() { s.in = bufio.NewReaderSize(s.Conn, mostBurst) }

func (s *socket) Read(p []byte) (int, error) {
	if s.in == nil {
		return s.Conn.Read(p)
	}
	return s.in.Read(p)
}

func (s *socket) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.isGathering {
		return s.Conn.Write(p)
	}
	s.gathered = append(s.gathered, p...)
	return len(p), nil
}

// gather makes one write of all that write writes.
func (s *socket) gather(write func() error) error {
	s.mu.Lock()
	s.isGathering = true
	s.mu.Unlock()
	err := write()
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		_, err = s.Conn.Write(s.gathered)
	}
	s.isGathering = false
	s.gathered = s.gathered[:0]
	return err
}

// SocketIn returns nil unless a control message from another process has a TCP connection.
func SocketIn(rights []byte) *net.TCPConn {
	messages, err := unix.ParseSocketControlMessage(rights)
	if err != nil || len(messages) != 1 {
		return nil
	}
	descriptors, err := unix.ParseUnixRights(&messages[0])
	if err != nil || len(descriptors) == 0 {
		return nil
	}
	file := os.NewFile(uintptr(descriptors[0]), "a peer's connection")
	defer file.Close()
	conn, _ := net.FileConn(file) // It is nil after an error.
	socket, _ := conn.(*net.TCPConn)
	return socket
}
