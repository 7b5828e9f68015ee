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
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	maxBody     = 16 << 20
	statusLimit = 5 * time.Second
	actionLimit = time.Minute
	unlimited   = 0
)

// ErrNoDaemon means that nothing listens on the control socket.
var ErrNoDaemon = errors.New("the daemon is not running; start it with `handoff daemon`")

// ErrNoAnswer means that the daemon may have acted on a call, or not.
var ErrNoAnswer = errors.New("the daemon does not answer")

// ErrOldDaemon means that the daemon does not know a call.
var ErrOldDaemon = errors.New("the daemon is of an earlier release than this command; " +
	"restart it, which disturbs no guest")

// ErrDenied means that this process may not connect to the control socket.
var ErrDenied = errors.New("only root may talk to the daemon, and only where SELinux or AppArmor allows it")

// Socket returns the control socket in a run directory.
func Socket(runDir string) string { return filepath.Join(runDir, "control.sock") }

type argument interface {
	struct{} | AbortCall | Resolution | HookCall | MoveCall | ForgetCall | JobsCall | JobChange | ReplicaChange |
		PromotionOrder
}

// Handler serves a daemon.
func Handler(d Daemon) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1/status", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(d.Status()) // The client reports a broken answer.
	})
	mux.HandleFunc("POST /v1/examine-replicas", func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(d.ExamineReplicas()) // The client reports a broken answer.
	})
	mux.Handle("POST /v1/reload", action(func(struct{}) error { return d.Reload() }))
	mux.Handle("POST /v1/abort", action(d.Abort))
	mux.Handle("POST /v1/resolve", action(d.Resolve))
	mux.Handle("POST /v1/hook", action(d.Hook))
	mux.Handle("POST /v1/move", action(d.Move))
	mux.Handle("POST /v1/forget", action(d.Forget))
	mux.Handle("POST /v1/start-jobs", action(d.StartJobs))
	mux.Handle("POST /v1/change-job", action(d.ChangeJob))
	mux.HandleFunc("POST /v1/change-replica", func(w http.ResponseWriter, r *http.Request) {
		action(func(change ReplicaChange) error {
			warning, err := d.ChangeReplica(change)
			if err == nil {
				_, _ = io.WriteString(w, warning) // The client reports a broken answer.
			}
			return err
		})(w, r)
	})
	mux.HandleFunc("POST /v1/promote", func(w http.ResponseWriter, r *http.Request) {
		action(func(order PromotionOrder) error {
			promotion, err := d.Promote(order)
			if err == nil {
				_ = json.NewEncoder(w).Encode(promotion) // The client reports a broken answer.
			}
			return err
		})(w, r)
	})
	mux.HandleFunc("POST /v1/follow-jobs", func(w http.ResponseWriter, r *http.Request) {
		report := func(jobs []Job) {
			// The request's context ends if the command has gone.
			_ = errors.Join(json.NewEncoder(w).Encode(jobs), http.NewResponseController(w).Flush())
		}
		action(func(call JobsCall) error {
			_, _ = io.Copy(io.Discard, r.Body) // Only then does the server watch for the connection's end.
			return d.FollowJobs(r.Context(), call, report)
		})(w, r)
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

// open posts a call, and returns the daemon's answer if it has taken it. A limit of 0 is none.
func open[A argument](ctx context.Context, c Client, verb string, limit time.Duration, arg A) (io.ReadCloser, error) {
	body, err := json.Marshal(arg)
	if err != nil {
		return nil, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://handoff/v1/"+verb, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	client := http.Client{Timeout: limit, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return (&net.Dialer{}).DialContext(ctx, "unix", string(c))
		},
	}}
	response, err := client.Do(request)
	switch {
	case errors.Is(err, syscall.ENOENT), errors.Is(err, syscall.ECONNREFUSED):
		return nil, ErrNoDaemon
	case errors.Is(err, syscall.EACCES):
		return nil, ErrDenied
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, errors.Unwrap(err))
	case response.StatusCode == http.StatusOK:
		return response.Body, nil
	}
	refusal, err := readAll(response.Body)
	switch {
	case err != nil:
		return nil, err
	case response.StatusCode == http.StatusNotFound:
		return nil, ErrOldDaemon
	}
	return nil, errors.New(strings.TrimSpace(string(refusal)))
}

func readAll(body io.ReadCloser) ([]byte, error) {
	defer body.Close()
	answer, err := io.ReadAll(io.LimitReader(body, maxBody))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoAnswer, err)
	}
	return answer, nil
}

func post[A argument](c Client, verb string, limit time.Duration, arg A) ([]byte, error) {
	body, err := open(context.Background(), c, verb, limit, arg)
	if err != nil {
		return nil, err
	}
	return readAll(body)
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

// StartJobs returns once the daemon has stored the jobs.
func (c Client) StartJobs(call JobsCall) error { return tell(c, "start-jobs", call) }

// ChangeJob passes on an operator's change to a job.
func (c Client) ChangeJob(change JobChange) error { return tell(c, "change-job", change) }

// ChangeReplica has no time limit, since dropping a point can take as long as copying a disk.
func (c Client) ChangeReplica(change ReplicaChange) (warning string, err error) {
	answer, err := post(c, "change-replica", unlimited, change)
	return string(answer), err
}

// Promote has no time limit, since it may have to finish dropping a point.
func (c Client) Promote(order PromotionOrder) (promotion Promotion, err error) {
	answer, err := post(c, "promote", unlimited, order)
	if err == nil {
		err = json.Unmarshal(answer, &promotion)
	}
	return promotion, err
}

// ExamineReplicas asks libvirt about the guest of each replica that the daemon keeps.
func (c Client) ExamineReplicas() (all []Readiness, err error) {
	answer, err := post(c, "examine-replicas", actionLimit, struct{}{})
	if err == nil {
		err = json.Unmarshal(answer, &all)
	}
	return all, err
}

// FollowJobs reports jobs whenever one changes, and twice a second, until all have ended.
func (c Client) FollowJobs(ctx context.Context, call JobsCall, report func([]Job)) error {
	body, err := open(ctx, c, "follow-jobs", unlimited, call)
	if err != nil {
		return err
	}
	defer body.Close()
	for reports := json.NewDecoder(body); ; {
		var jobs []Job
		if err := reports.Decode(&jobs); err != nil {
			return fmt.Errorf("%w: it has stopped", ErrNoAnswer)
		}
		report(jobs)
		if !slices.ContainsFunc(jobs, func(j Job) bool { return !j.HasEnded() }) {
			return nil
		}
	}
}
