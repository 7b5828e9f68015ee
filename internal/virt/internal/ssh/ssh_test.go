package ssh

import (
	"errors"
	"io"
	"net"
	"os/exec"
	"strings"
	"testing"
	"time"
)

func TestACommandThatLeadsToNoLibvirt(t *testing.T) {
	for script, want := range map[string]string{
		"echo Permission denied >&2; exit 255": "Permission denied",
		"exit 0":                               "ended before libvirt answered",
		"echo Welcome to this host, which is ours; cat": "must print nothing",
	} {
		_, err := dialCommand(exec.Command("sh", "-c", script), time.Minute)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", script, err, want)
		}
	}
	if _, err := dialCommand(exec.Command("sleep", "60"), time.Millisecond); !errors.Is(err, ErrTimeout) {
		t.Errorf("a silent command gives %v", err)
	}
}

// An echo of the first call passes for libvirt's answer.
func TestACommandCarriesBothWays(t *testing.T) {
	cmd := exec.Command("cat")
	conn, err := dialCommand(cmd, time.Minute)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := conn.Write([]byte("call")); err != nil {
		t.Fatal(err)
	}
	if echo, err := io.ReadAll(io.LimitReader(conn, 4)); err != nil || string(echo) != "call" {
		t.Errorf("got %q, %v", echo, err)
	}
	conn.Close()
	if cmd.ProcessState == nil {
		t.Error("the command outlives its connection")
	}
}

func TestAConnectionThatComesTooLateIsClosed(t *testing.T) {
	ours, theirs := net.Pipe()
	givenUp := make(chan struct{})
	_, err := dialWithin(time.Millisecond, func() (net.Conn, error) {
		<-givenUp
		return ours, nil
	})
	close(givenUp)
	if !errors.Is(err, ErrTimeout) {
		t.Errorf("got %v", err)
	}
	_ = theirs.SetDeadline(time.Now().Add(time.Minute)) // It may be closed already.
	if _, err := io.ReadAll(theirs); err != nil {
		t.Error(err)
	}
}

func TestASocketsNameIsOneWordToTheShell(t *testing.T) {
	const socket = `/run/it's a $HOME`
	said, err := exec.Command("sh", "-c", `nc() { printf %s "$2"; }; `+remoteCommand(socket)).Output()
	if err != nil || string(said) != socket {
		t.Errorf("got %q, %v", said, err)
	}
}
