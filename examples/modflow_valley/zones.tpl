ptf ~
~slope      ~ ~slope      ~ ~slope      ~ ~slope      ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~gravel     ~ ~gravel     ~ ~gravel     ~ ~gravel     ~
~slope      ~ ~slope      ~ ~slope      ~ ~slope      ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~gravel     ~ ~gravel     ~ ~gravel     ~ ~gravel     ~
~slope      ~ ~slope      ~ ~slope      ~ ~slope      ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~gravel     ~ ~gravel     ~ ~gravel     ~ ~gravel     ~
~slope      ~ ~slope      ~ ~slope      ~ ~slope      ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~gravel     ~ ~gravel     ~ ~gravel     ~ ~gravel     ~
~slope      ~ ~slope      ~ ~slope      ~ ~slope      ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~gravel     ~ ~gravel     ~ ~gravel     ~ ~gravel     ~
~slope      ~ ~slope      ~ ~slope      ~ ~slope      ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~gravel     ~ ~gravel     ~ ~gravel     ~ ~gravel     ~
~slope      ~ ~slope      ~ ~slope      ~ ~slope      ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~gravel     ~ ~gravel     ~ ~gravel     ~ ~gravel     ~
~slope      ~ ~slope      ~ ~slope      ~ ~slope      ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~terrace    ~ ~gravel     ~ ~gravel     ~ ~gravel     ~ ~gravel     ~
