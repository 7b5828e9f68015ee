package machine

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"
)

const (
	commandLimit = 45 * time.Minute
	dialLimit    = 5 * time.Second
	loginLimit   = 2 * time.Minute
)

// logIn opens the one connection that all commands share, since a login takes seconds.
func (m *Machine) logIn() error {
	server := net.JoinHostPort(m.Address, "22")
	var conn net.Conn
	err := m.host.InNetwork(func() (err error) {
		conn, err = net.DialTimeout("tcp", server, dialLimit)
		return err
	})
	if err != nil {
		return err
	}
	tooLong := time.AfterFunc(loginLimit, func() { conn.Close() })
	defer tooLong.Stop()
	// Nothing but our own machine is on that network.
	config := &ssh.ClientConfig{User: "root", HostKeyCallback: ssh.InsecureIgnoreHostKey()}
	secured, channels, requests, err := ssh.NewClientConn(conn, server, config)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.login = ssh.NewClient(secured, channels, requests)
	return nil
}

func (m *Machine) logOut() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.login != nil {
		_ = m.login.Close() // The machine may have closed it first.
		m.login = nil
	}
}

// Run runs a shell script as root, with these arguments, until a command of it fails. It
// returns the trimmed standard output. An error includes the standard error.
func (m *Machine) Run(script string, args ...string) (string, error) {
	return m.run(nil, script, args)
}

// Upload copies a file to the machine.
func (m *Machine) Upload(from, to string) error {
	file, err := os.Open(from)
	if err != nil {
		return err
	}
	defer file.Close()
	_, err = m.run(file, `cat >"$1"`, []string{to})
	return err
}

func (m *Machine) run(stdin io.Reader, script string, args []string) (string, error) {
	m.mu.Lock()
	login := m.login
	m.mu.Unlock()
	if login == nil {
		return "", fmt.Errorf("machine %s is down", m.Name)
	}
	// Only closing the connection ends a wait on a machine that hangs.
	tooLong := time.AfterFunc(commandLimit, m.logOut)
	defer tooLong.Stop()
	session, err := login.NewSession()
	if err != nil {
		return "", fmt.Errorf("on %s: %w", m.Name, err)
	}
	defer func() { _ = session.Close() }() // A command that ended has closed it already.
	var stderr bytes.Buffer
	session.Stdin = stdin
	session.Stderr = &stderr
	out, err := session.Output(shellCommand(script, args))
	if err != nil {
		err = &Failure{Machine: m.Name, Script: script, Stderr: strings.TrimSpace(stderr.String()), cause: err}
	}
	return strings.TrimSpace(string(out)), err
}

func shellCommand(script string, args []string) string {
	words := []string{"exec sh -ec", quote(script), "sh"}
	for _, arg := range args {
		words = append(words, quote(arg))
	}
	return strings.Join(words, " ")
}

func quote(word string) string { return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'" }

// A Failure is a script that did not succeed.
type Failure struct {
	Machine, Script, Stderr string

	cause error
}

func (f *Failure) Error() string {
	return fmt.Sprintf("on %s, %s: %v: %s", f.Machine, f.Script, f.cause, f.Stderr)
}
