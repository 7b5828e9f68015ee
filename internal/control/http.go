package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/pprof"
	"path/filepath"
	"strings"
	"syscall"
	"time"
)

const (
	maxBody     = 16 << 20
	statusLimit = 5 * time.Second
	actionLimit = time.Minute
)

// ErrNoDaemon means that nothing listens on the control socket.
var ErrNoDaemon = errors.New("the daemon is not running; start it with `handoff daemon`")

// ErrNoAnswer means that the daemon may have acted on a call, or not.
var ErrNoAnswer = errors.New("the daemon does not answer")

// ErrDenied means that this process may not connect to the control socket.
var ErrDenied = errors.New("only root may talk to the daemon, and only where SELinux or AppArmor allows it")

// Socket returns the control socket in a run directory.
func Socket(runDir string) string { return filepath.Join(runDir, "control.sock") }

type argument interface {
	struct{} | AbortCall | Resolution | HookCall | MoveCall | MoveJob | ForgetCall
}

// Handler serves a daemon.
func Handler(d Daemon) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1/status", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(d.Status()) // The client reports a broken answer.
	})
	mux.Handle("POST /v1/reload", action(func(struct{}) error { return d.Reload() }))
	mux.Handle("POST /v1/abort", action(d.Abort))
	mux.Handle("POST /v1/resolve", action(d.Resolve))
	mux.Handle("POST /v1/hook", action(d.Hook))
	mux.Handle("POST /v1/move", action(d.Move))
	mux.Handle("POST /v1/forget", action(d.Forget))
	mux.HandleFunc("POST /v1/move-job", func(w http.ResponseWriter, r *http.Request) {
		action(func(job MoveJob) error { return json.NewEncoder(w).Encode(d.RunMove(job)) })(w, r)
	})
	mux.HandleFunc("GET /debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("GET /debug/pprof/", pprof.Index)
	return mux
}

func action[A argument](act func(A) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var arg A
		err := json.NewDecoder(io.LimitReader(r.Body, maxBody)).Decode(&arg)
		if err == nil {
			err = act(arg)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusConflict)
		}
	}
}

// A Client is the path of a control socket.
type Client string

func post[A argument](c Client, verb string, limit time.Duration, arg A) ([]byte, error) {
	body, err := json.Marshal(arg)
	if err != nil {
		return nil, err
	}
	client := http.Client{Timeout: limit, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return (&net.Dialer{}).DialContext(ctx, "unix", string(c))
		},
	}}
	response, err := client.Post("http://handoff/v1/"+verb, "application/json", bytes.NewReader(body))
	switch {
	case errors.Is(err, syscall.ENOENT), errors.Is(err, syscall.ECONNREFUSED):
		return nil, ErrNoDaemon
	case errors.Is(err, syscall.EACCES):
		return nil, ErrDenied
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, errors.Unwrap(err))
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, maxBody))
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	case response.StatusCode == http.StatusNotFound:
		return nil, errors.New("the daemon is of an earlier release than this command; " +
			"restart it, which disturbs no guest")
	case response.StatusCode != http.StatusOK:
		return nil, errors.New(strings.TrimSpace(string(answer)))
	}
	return answer, nil
}

// tell posts a call that has no answer but its error.
func tell[A argument](c Client, verb string, arg A) error {
	_, err := post(c, verb, actionLimit, arg)
	return err
}

// Status asks the daemon how things stand.
func (c Client) Status() (status Status, err error) {
	answer, err := post(c, "status", statusLimit, struct{}{})
	if err == nil {
		err = json.Unmarshal(answer, &status)
	}
	return status, err
}

// Reload has the daemon read its configuration and bases again.
func (c Client) Reload() error { return tell(c, "reload", struct{}{}) }

// Abort ends a handoff that is under way.
func (c Client) Abort(call AbortCall) error { return tell(c, "abort", call) }

// Resolve passes on an operator's decision.
func (c Client) Resolve(r Resolution) error { return tell(c, "resolve", r) }

// Hook passes on a call from libvirt.
func (c Client) Hook(call HookCall) error { return tell(c, "hook", call) }

// Forget passes on an operator's word that a guest's other host is gone for good.
func (c Client) Forget(call ForgetCall) error { return tell(c, "forget", call) }

// RunMove returns once the job has ended, which the handoff's own timeouts ensure. The job outlives its caller.
func (c Client) RunMove(job MoveJob) (move Move, err error) {
	const unlimited = 0
	answer, err := post(c, "move-job", unlimited, job)
	if err == nil {
		err = json.Unmarshal(answer, &move)
	}
	return move, err
}
