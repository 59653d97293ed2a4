package main

import (
	"errors"
	"maps"
	"math"
	"sync"
)

const gcWorker = "gc_worker"

type safepointReport struct {
	GC uint64 `json:"gc"`
	// That of gcWorker is what PD 9 calls the transaction safepoint. None of them expires here.
	Services map[string]uint64 `json:"services"`
}

// safepoints follows PD 8.5 (pkg/gc/safepoint.go) or PD 9 (pkg/gc/gc_state_manager.go).
type safepoints struct {
	isNine bool
	mu     sync.Mutex
	state  safepointReport
}

func newSafepoints(pdVersion string) (*safepoints, error) {
	if pdVersion != "8.5" && pdVersion != "9" {
		return nil, errors.New("-pd-version must be 8.5 or 9")
	}
	return &safepoints{isNine: pdVersion == "9", state: safepointReport{Services: map[string]uint64{gcWorker: 0}}}, nil
}

func (s *safepoints) report() safepointReport {
	s.mu.Lock()
	defer s.mu.Unlock()
	return safepointReport{s.state.GC, maps.Clone(s.state.Services)}
}

// updateGC looks at no service's safepoint in 8.5: respecting them is left to its caller.
func (s *safepoints) updateGC(target uint64) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.isNine && target > s.state.Services[gcWorker] {
		return s.state.GC, errors.New("[PD:gc:ErrGCSafePointExceedsTxnSafePoint]")
	}
	s.state.GC = max(s.state.GC, target)
	return s.state.GC, nil
}

// updateService returns the least safepoint and its service. A ttl of zero removes a service's own.
func (s *safepoints) updateService(service string, target uint64, ttl int64) (string, uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	services := s.state.Services
	switch _, least := s.least(); {
	case service == gcWorker && ttl != math.MaxInt64:
		return "", 0, errors.New("the safepoint of gc_worker must never expire")
	case service == gcWorker && s.isNine:
		return s.advanceTransactionSafepoint(target)
	case ttl <= 0:
		delete(services, service)
	case target >= least:
		services[service] = target
	}
	if s.isNine {
		return gcWorker, services[gcWorker], nil
	}
	service, least := s.least()
	return service, least, nil
}

func (s *safepoints) advanceTransactionSafepoint(target uint64) (string, uint64, error) {
	if target < s.state.Services[gcWorker] {
		return "", 0, errors.New("[PD:gc:ErrDecreasingTxnSafePoint]")
	}
	s.state.Services[gcWorker] = target
	blocker, least := s.least()
	s.state.Services[gcWorker] = least
	return blocker, least, nil
}

func (s *safepoints) least() (string, uint64) {
	name, least := gcWorker, s.state.Services[gcWorker]
	for service, safepoint := range s.state.Services {
		if safepoint < least {
			name, least = service, safepoint
		}
	}
	return name, least
}
