// Package ssh reaches another host's libvirt by a URI with the transport ssh.
package ssh

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/url"
	"os"
	"os/exec"
	"os/user"
	"strings"
	"time"

	"github.com/digitalocean/go-libvirt/socket/dialers"
	"golang.org/x/sys/unix"
)

// ErrTimeout means that libvirt has not answered within the limit.
var ErrTimeout = errors.New("libvirt has not answered")

// Dial does as libvirt's own ssh transport does: it runs ssh, with a command that joins the
// session to the other host's libvirt. A login that may run no command may still forward a socket.
func Dial(uri *url.URL, limit time.Duration) (net.Conn, error) {
	conn, err := dialCommand(exec.Command("ssh", argumentsFor(uri)...), limit)
	if err == nil || errors.Is(err, ErrTimeout) {
		return conn, err
	}
	if forwarded, failure := forwardSocket(uri, limit); failure == nil {
		return forwarded, nil
	}
	return nil, fmt.Errorf("ssh: %w", err)
}

func argumentsFor(uri *url.URL) []string {
	options := uri.Query()
	arguments := []string{"-T", "-e", "none", "-o", "BatchMode=yes"}
	if port := uri.Port(); port != "" {
		arguments = append(arguments, "-p", port)
	}
	if name := uri.User.Username(); name != "" {
		arguments = append(arguments, "-l", name)
	}
	if key := options.Get("keyfile"); key != "" {
		arguments = append(arguments, "-i", key)
	}
	if options.Get("no_verify") == "1" {
		arguments = append(arguments, "-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null")
	}
	return append(arguments, "--", uri.Hostname(), remoteCommand(options.Get("socket")))
}

// remoteCommand leaves the choice between libvirtd and virtqemud to virt-ssh-helper, unless a socket is named.
func remoteCommand(socket string) string {
	if socket == "" {
		return "virt-ssh-helper qemu:///system"
	}
	return "nc -U '" + strings.ReplaceAll(socket, "'", `'\''`) + "'"
}

func forwardSocket(uri *url.URL, limit time.Duration) (net.Conn, error) {
	self, err := user.Current()
	if err != nil {
		return nil, err
	}
	options := uri.Query()
	chosen := []dialers.SSHOption{
		dialers.WithSystemSSHDefaults(self),
		dialers.UseSSHPort(cmp.Or(uri.Port(), "22")),
		dialers.UseSSHUsername(cmp.Or(uri.User.Username(), self.Username)),
	}
	if key := options.Get("keyfile"); key != "" {
		chosen = append(chosen, dialers.UseKeyFile(key))
	}
	if socket := options.Get("socket"); socket != "" {
		chosen = append(chosen, dialers.WithRemoteSocket(socket))
	}
	if options.Get("no_verify") == "1" {
		chosen = append(chosen, dialers.WithInsecureIgnoreHostKey())
	}
	return dialWithin(limit, dialers.NewSSH(uri.Hostname(), chosen...).Dial)
}

// dialWithin is for a dialer whose handshake has no deadline. It closes a connection that comes too late.
func dialWithin(limit time.Duration, dial func() (net.Conn, error)) (net.Conn, error) {
	type result struct {
		conn net.Conn
		err  error
	}
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	results := make(chan result) // never closed
	go func() {
		conn, err := dial()
		select {
		case results <- result{conn, err}:
		case <-ctx.Done():
			if err == nil {
				conn.Close()
			}
		}
	}()
	select {
	case dialled := <-results:
		return dialled.conn, dialled.err
	case <-ctx.Done():
		return nil, fmt.Errorf("%w for %s", ErrTimeout, limit)
	}
}

// A commandConn is a command's standard input and output.
type commandConn struct {
	net.Conn
	cmd *exec.Cmd
	// ended is closed once the command has been waited for.
	ended chan struct{}
}

// dialCommand returns once libvirt has answered through the command. An error has the command's own words.
func dialCommand(cmd *exec.Cmd, limit time.Duration) (net.Conn, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	conn, err := startOnSocket(cmd)
	if err != nil {
		return nil, err
	}
	err = awaitLibvirt(conn, limit)
	if err == nil {
		return conn, nil
	}
	_ = conn.Close() // Its standard error is complete once the command has ended.
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, fmt.Errorf("%w for %s", ErrTimeout, limit)
	}
	return nil, errors.New(cmp.Or(strings.Join(strings.Fields(stderr.String()), " "), err.Error()))
}

func startOnSocket(cmd *exec.Cmd) (*commandConn, error) {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	ours, theirs := os.NewFile(uintptr(ends[0]), "socket"), os.NewFile(uintptr(ends[1]), "socket")
	defer ours.Close()
	defer theirs.Close()
	socket, err := net.FileConn(ours)
	if err != nil {
		return nil, err
	}
	cmd.Stdin, cmd.Stdout = theirs, theirs
	cmd.WaitDelay = time.Second // A shared connection's master keeps the standard error open.
	if err := cmd.Start(); err != nil {
		socket.Close()
		return nil, err
	}
	conn := &commandConn{Conn: socket, cmd: cmd, ended: make(chan struct{})}
	go func() {
		defer close(conn.ended)
		_ = cmd.Wait() // Its end shows as the end of the socket.
	}()
	return conn, nil
}

// Close gives the command a moment to pass on what it has, and to say why it failed.
func (c *commandConn) Close() error {
	err := c.Conn.Close()
	select {
	case <-c.ended:
	case <-time.After(time.Second):
		_ = c.cmd.Process.Kill() // It may just have ended.
		<-c.ended
	}
	return err
}

// awaitLibvirt asks how libvirt takes logins, which changes nothing and may be repeated.
func awaitLibvirt(conn net.Conn, limit time.Duration) error {
	const headerSize, remoteProgram, authList, longestReply = 28, 0x20008086, 66, 1 << 16
	type header struct{ Size, Program, Version, Procedure, Type, Serial, Status uint32 }
	if err := conn.SetDeadline(time.Now().Add(limit)); err != nil {
		return err
	}
	call := header{Size: headerSize, Program: remoteProgram, Version: 1, Procedure: authList}
	_ = binary.Write(conn, binary.BigEndian, call) // If this fails, so does the read.
	var reply header
	if err := binary.Read(conn, binary.BigEndian, &reply); err != nil {
		return fmt.Errorf("the connection ended before libvirt answered: %w", err)
	}
	if reply.Program != remoteProgram || reply.Size < headerSize || reply.Size > longestReply {
		return errors.New("something other than libvirt answered; the login must print nothing")
	}
	if _, err := io.CopyN(io.Discard, conn, int64(reply.Size-headerSize)); err != nil {
		return err
	}
	return conn.SetDeadline(time.Time{})
}
