package main

import (
	"sync"

	"github.com/pingcap/kvproto/pkg/errorpb"
	kv "github.com/pingcap/kvproto/pkg/kvrpcpb"
	"github.com/tikv/client-go/v2/tikvrpc"
)

const (
	normalDisk     = "normal"
	almostFullDisk = "almost-full"
	fullDisk       = "full"
)

// refusals are the reasons for which a working store takes no write.
type refusals struct {
	mu    sync.Mutex
	busy  map[uint64]bool
	disks [machineCount]string
}

func (r *refusals) setBusy(region uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.busy == nil {
		r.busy = map[uint64]bool{}
	}
	r.busy[region] = true
}

func (r *refusals) clearBusy() {
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.busy)
}

func (r *refusals) setDisk(store int, state string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.disks[store] = state
}

func (r *refusals) hasRoom(store int) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.disks[store] != almostFullDisk && r.disks[store] != fullDisk
}

// ofWrite gives the region error for a write that reaches this store, if any.
func (r *refusals) ofWrite(store int, command tikvrpc.CmdType, target *kv.Context) *errorpb.Error {
	r.mu.Lock()
	defer r.mu.Unlock()
	// Flow control spares high priority, which resolving locks always has
	// (tikv: src/storage/txn/scheduler.rs, run_cmd; commands/mod.rs, need_flow_control).
	if r.busy[target.RegionId] && target.Priority != kv.CommandPri_High && command != tikvrpc.CmdResolveLock {
		return &errorpb.Error{ServerIsBusy: &errorpb.ServerIsBusy{Reason: "scheduler is busy"}}
	}
	// An almost full disk takes all but prewrites, and those that ask for it, whether they put or delete
	// (tikv: components/raftstore/src/store/peer.rs, check_normal_proposal_with_disk_full_opt; commands/commit.rs).
	mayUseReserve := command != tikvrpc.CmdPrewrite || target.DiskFullOpt != kv.DiskFullOpt_NotAllowedOnFull
	if r.disks[store] == fullDisk || r.disks[store] == almostFullDisk && !mayUseReserve {
		return &errorpb.Error{DiskFull: &errorpb.DiskFull{StoreId: []uint64{target.GetPeer().GetStoreId()}}}
	}
	return nil
}

// ofAPIVersion gives what a store says to a transaction of API V1 outside TiDB's keys
// (tikv: src/storage/mod.rs, check_api_version; errors.rs, extract_key_error).
func ofAPIVersion(version string) *kv.KeyError {
	switch version {
	case "V1ttl":
		return &kv.KeyError{Abort: "Error(ApiVersionNotMatched { storage_api_version: V1ttl, req_api_version: V1 })"}
	case "V2":
		return &kv.KeyError{Abort: "Error(InvalidKeyMode { storage_api_version: V2 })"}
	}
	return nil
}
