package pair

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// A shell runs a script for sh on a host. It returns the script's output, even if that fails.
type shell func(ctx context.Context, script, input string) (string, error)

// quote also suits the login shells that are not sh, as long as the text has no line break.
func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }

func runLocally(ctx context.Context, script, input string) (string, error) {
	return output(exec.CommandContext(ctx, "sh", "-c", script), input)
}

// A failedCommand has the words of a command that has exited with an error.
type failedCommand struct {
	status int
	said   string
}

func (f failedCommand) Error() string { return cmp.Or(f.said, fmt.Sprint("exit status ", f.status)) }

func output(cmd *exec.Cmd, input string) (string, error) {
	var out, complaints strings.Builder
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &out, &complaints
	cmd.WaitDelay = time.Second // Some releases of ssh leave their master with these pipes.
	err := cmd.Run()
	if exit, hasExited := errors.AsType[*exec.ExitError](err); hasExited {
		err = failedCommand{exit.ExitCode(), strings.TrimPrefix(strings.TrimSpace(complaints.String()), "handoff: ")}
	} else if errors.Is(err, exec.ErrWaitDelay) {
		err = nil
	}
	return strings.TrimSpace(out.String()), err
}

// An sshLogin runs all its commands over one connection, so that the operator authenticates once.
type sshLogin struct {
	destination string
	// hostName is what ssh's configuration makes of the destination.
	hostName string
	// options are those that the operator's configuration leaves open.
	options []string
	// dir has the connection's socket.
	dir string
}

func openSSH(ctx context.Context, destination string) (*sshLogin, error) {
	settings, err := output(exec.CommandContext(ctx, "ssh", "-G", destination), "")
	if errors.Is(err, exec.ErrNotFound) {
		return nil, errors.New("ssh is not installed; install it, or pair the hosts with `handoff peer add`")
	} else if err != nil {
		return nil, fmt.Errorf("ssh: %w", err)
	}
	login := &sshLogin{destination: destination}
	for line := range strings.Lines(settings) {
		if name, isName := strings.CutPrefix(line, "hostname "); isName {
			login.hostName = strings.TrimSpace(name)
		} else if strings.TrimSpace(line) == "connecttimeout none" {
			// On a line that has died, TCP alone would try for over two minutes.
			login.options = []string{"-o", "ConnectTimeout=20"}
		}
	}
	// A socket's path must be short, which one in TMPDIR may not be.
	login.dir, err = os.MkdirTemp("/tmp", "handoff-pair-")
	return login, err
}

func (l *sshLogin) command(ctx context.Context, arguments ...string) *exec.Cmd {
	options := []string{
		"-T", "-o", "ControlMaster=auto", "-o", "ControlPersist=2m", "-o", "ControlPath=" + filepath.Join(l.dir, "ssh"),
		"-o", "RemoteCommand=none", "-o", "ServerAliveInterval=10",
	}
	return exec.CommandContext(ctx, "ssh", slices.Concat(options, l.options, arguments)...)
}

// marker comes before a script's output, since a login shell may print something first.
const marker = "--handoff-output--"

func (l *sshLogin) run(ctx context.Context, script, input string) (string, error) {
	const sshFailed = 255
	script = "echo " + marker + "; " + strings.ReplaceAll(script, "\n", "; ")
	out, err := output(l.command(ctx, l.destination, "sh -c "+quote(script)), input)
	_, out, _ = strings.Cut(out, marker)
	if failed, hasFailed := errors.AsType[failedCommand](err); hasFailed && failed.status == sshFailed {
		err = fmt.Errorf("ssh to %s has failed: %w", l.destination, err)
		if os.Getenv("SUDO_USER") != "" {
			err = fmt.Errorf("%w\nUnder sudo, ssh has root's keys. For your own, run `handoff pair` without sudo", err)
		}
	}
	return strings.TrimSpace(out), err
}

// close is best effort: the connection also ends by itself once it has been idle.
func (l *sshLogin) close() {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	_ = l.command(ctx, "-O", "exit", l.destination).Run()
	os.RemoveAll(l.dir) //nolint:forbidigo // We have just made it.
}
