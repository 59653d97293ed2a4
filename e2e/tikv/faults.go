package main

import (
	"bytes"
	"context"
	"maps"
	"path"
	"slices"
	"sync"

	kv "github.com/pingcap/kvproto/pkg/kvrpcpb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	dropRequest = "drop-request"
	dropReply   = "drop-reply"
	holdRequest = "hold-request"
	holdReply   = "hold-reply"
	// Only for KvScan. A client does not try that again.
	abort = "abort"
)

var errDropped = status.Error(codes.Unavailable, "dropped by an injected fault")

// A fault applies to the next calls of an RPC in which some key contains its key.
type fault struct {
	action, rpc string
	key         []byte
	remaining   int
}

type faultReport struct {
	Pending int `json:"pending"`
	Fired   int `json:"fired"`
	Held    int `json:"held"`
}

// faults counts calls, and drops or holds those it was told to.
type faults struct {
	mu          sync.Mutex
	armed       []*fault
	fired, held int
	released    chan struct{}
	calls       map[string]int
}

func newFaults() *faults {
	return &faults{released: make(chan struct{}), calls: map[string]int{}}
}

func (f *faults) intercept(
	ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler,
) (any, error) {
	rpc := path.Base(info.FullMethod)
	f.count(rpc)
	action, released := f.take(rpc, request)
	switch action {
	case dropRequest:
		return nil, errDropped
	case abort:
		return &kv.ScanResponse{Pairs: []*kv.KvPair{{Error: &kv.KeyError{Abort: "injected"}}}}, nil
	case holdRequest:
		// It runs even if its caller has given up, as a request delayed in the network would.
		f.hold(released)
	}
	reply, err := handle(ctx, request)
	switch action {
	case dropReply:
		return nil, errDropped
	case holdReply:
		f.hold(released)
	}
	return reply, err
}

func (f *faults) take(rpc string, request any) (action string, released <-chan struct{}) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, each := range f.armed {
		if each.remaining > 0 && each.rpc == rpc && carries(request, each.key) {
			each.remaining--
			f.fired++
			return each.action, f.released
		}
	}
	return "", nil
}

func carries(request any, part []byte) bool {
	var keys [][]byte
	switch r := request.(type) {
	case *kv.PrewriteRequest:
		for _, mutation := range r.Mutations {
			keys = append(keys, mutation.Key)
		}
	case interface{ GetKeys() [][]byte }:
		keys = r.GetKeys()
	case interface{ GetKey() []byte }:
		keys = [][]byte{r.GetKey()}
	case interface{ GetPrimaryKey() []byte }:
		keys = [][]byte{r.GetPrimaryKey()}
	case interface{ GetStartKey() []byte }:
		keys = [][]byte{r.GetStartKey()}
	}
	return len(part) == 0 || slices.ContainsFunc(keys, func(key []byte) bool { return bytes.Contains(key, part) })
}

func (f *faults) hold(released <-chan struct{}) {
	f.mu.Lock()
	f.held++
	f.mu.Unlock()
	<-released
}

func (f *faults) arm(added fault) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.armed = append(f.armed, &added)
}

// clear disarms every fault, and lets held calls go on.
func (f *faults) clear() {
	f.mu.Lock()
	defer f.mu.Unlock()
	close(f.released)
	f.armed, f.fired, f.held, f.released = nil, 0, 0, make(chan struct{})
}

func (f *faults) report() faultReport {
	f.mu.Lock()
	defer f.mu.Unlock()
	report := faultReport{Fired: f.fired, Held: f.held}
	for _, each := range f.armed {
		report.Pending += each.remaining
	}
	return report
}

func (f *faults) count(rpc string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.calls[rpc]++
}

func (f *faults) callCounts() map[string]int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return maps.Clone(f.calls)
}
