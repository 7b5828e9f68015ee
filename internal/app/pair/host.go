package pair

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"

	"handoff/internal/control"
	"handoff/internal/link"
)

// A host is either of the two.
type host struct {
	// title is what messages call it.
	title string
	shell shell

	// prepare finds these out.
	binary, hostName string
	// sshClient is the address that the ssh connection comes from, as this host sees it.
	sshClient string
	// sudo is the start of a command that is to run as root. password, if not "", is its first line of input.
	sudo, password string
	fingerprint    link.Fingerprint

	// port is where its daemon listens, once that has been started.
	port string
}

// ssh may be given a PATH without the directories that `make install` and administrators use.
const surveyScript = `PATH=$PATH:/usr/local/bin:/usr/local/sbin:/usr/bin:/usr/sbin
id -u; uname -n; echo "${SSH_CONNECTION%% *}"; echo "$(command -v handoff)"; echo end`

// prepare gives the host a key, if it has none.
func (h *host) prepare(ctx context.Context, askPassword func(string) (string, error)) error {
	out, err := h.shell(ctx, surveyScript, "")
	if err != nil {
		return err
	}
	const facts = 5
	lines := strings.Split(out, "\n")
	if len(lines) != facts {
		return fmt.Errorf("the shell on %s has answered %q", h.title, out)
	}
	user, binary := lines[0], lines[3]
	h.hostName, _, _ = strings.Cut(lines[1], ".")
	h.sshClient = lines[2]
	if h.binary == "" && binary == "" {
		return fmt.Errorf("%s does not have Handoff installed; install its package there, and run this again", h.title)
	} else if h.binary == "" {
		h.binary = binary
	}
	if user != "0" {
		if err := h.findSudo(ctx, askPassword); err != nil {
			return err
		}
	}
	if _, err := h.handoff(ctx, "init"); err != nil {
		return err
	}
	id, err := h.handoff(ctx, "id")
	if err != nil {
		return err
	}
	return h.fingerprint.UnmarshalText([]byte(id))
}

func (h *host) findSudo(ctx context.Context, askPassword func(string) (string, error)) (err error) {
	h.sudo = "sudo -n "
	_, refusal := h.asRoot(ctx, "true")
	if refusal == nil {
		return nil
	}
	// sudo says that a password is required, and sudo-rs that authentication is.
	if askPassword == nil || !strings.Contains(refusal.Error(), " is required") {
		return fmt.Errorf("pairing needs root, or sudo; for sudo's password, run this in a terminal: %w", refusal)
	}
	// Each command is a login of its own, so sudo would ask again for each.
	h.sudo = "sudo -S -k -p '' "
	const tries = 3
	for range tries {
		if h.password, err = askPassword("Password for sudo on " + h.title + ": "); err != nil {
			return err
		}
		if _, err = h.asRoot(ctx, "true"); err == nil || !strings.Contains(err.Error(), "try again") {
			return err
		}
	}
	return fmt.Errorf("sudo on %s does not accept the password", h.title)
}

func (h *host) asRoot(ctx context.Context, script string) (string, error) {
	input := ""
	if h.password != "" {
		input = h.password + "\n"
	}
	out, err := h.shell(ctx, "LC_ALL=C "+h.sudo+"sh -c "+quote(script), input)
	if err != nil {
		return out, fmt.Errorf("on %s: %w", h.title, err)
	}
	return out, nil
}

func (h *host) handoff(ctx context.Context, arguments ...string) (string, error) {
	script := quote(h.binary)
	for _, argument := range arguments {
		script += " " + quote(argument)
	}
	return h.asRoot(ctx, script)
}

const (
	daemonLog   = "/var/log/handoff.log"
	hasService  = "test -d /run/systemd/system && systemctl cat handoff.service"
	startLimit  = 30 * time.Second
	statusEvery = 200 * time.Millisecond
)

// startDaemon leaves alone one that runs.
func (h *host) startDaemon(ctx context.Context, out io.Writer) (err error) {
	isRunning := h.readPort(ctx) == nil
	_, noService := h.asRoot(ctx, hasService)
	switch {
	case noService == nil && isRunning:
		_, err = h.asRoot(ctx, "systemctl enable handoff.service")
		return err
	case isRunning:
		return nil
	case noService == nil:
		_, err = h.asRoot(ctx, "systemctl enable --now handoff.service")
		fmt.Fprintf(out, "On %s, the service starts now and at each boot.\n", h.title)
	default:
		const start = "cd / && setsid -f %s daemon </dev/null >>%s 2>&1"
		_, err = h.asRoot(ctx, fmt.Sprintf(start, quote(h.binary), daemonLog))
		fmt.Fprintf(out, "On %s, systemd has no handoff.service, so the daemon runs until the next boot only. "+
			"It logs to %s.\n", h.title, daemonLog)
	}
	if err != nil {
		return err
	}
	for deadline := time.Now().Add(startLimit); ctx.Err() == nil; time.Sleep(statusEvery) {
		if err := h.readPort(ctx); err == nil {
			return nil
		} else if time.Now().After(deadline) {
			return fmt.Errorf("the daemon has not started, and its log says why: %w", err)
		}
	}
	return context.Cause(ctx)
}

func (h *host) readPort(ctx context.Context) error {
	text, err := h.handoff(ctx, "status", "--json")
	if err != nil {
		return err
	}
	var status control.Status
	if err := json.Unmarshal([]byte(text), &status); err != nil {
		return err
	}
	_, h.port, err = net.SplitHostPort(status.Listen)
	return err
}

func (h *host) examine(ctx context.Context, out io.Writer) error {
	fmt.Fprintf(out, "\nThe doctor on %s:\n", h.title)
	findings, err := h.handoff(ctx, "doctor")
	fmt.Fprintln(out, findings)
	if err != nil && findings != "" {
		return errors.New("the keys are exchanged, but the doctor on " + h.title + " has found a problem")
	}
	return err
}
