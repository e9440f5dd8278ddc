"""Scoring: how far a policy is from the optimum, whatever form the policy comes in.

A policy's score is the long-run average penalty of the *plain loop* that its user would write:

    observation, _ = env.reset(seed=seed)
    while True:
        observation, _, terminated, truncated, _ = env.step(policy(observation))
        if terminated or truncated:
            observation, _ = env.reset()

Integration is only a faster way to the same number. Five rules keep it so.

1. No wrapper is dropped because of a sample. Each is applied to every state that is scored, unless
   its exact class is known to pass everything through (`layers.py`, `pipeline.py`).
2. A sample can only refute. What is integrated must reproduce a short run of the plain loop, and
   decide the same when it is asked again in another order (`decision_rule.py`).
3. A function gets one observation, unless it has shown that it takes batches (`convention.py`).
4. All of this happens on copies of the policy and the wrappers (`copying.py`).
5. A note says when the number depends on something that the user did not choose (`notes.py`).

Start reading at `evaluation.py`.
"""
